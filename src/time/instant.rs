//! Between the standard library's opaque times and nanoseconds on a clock.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use super::Clock;
use crate::event::clock::{is_paused, nanos};
use crate::wheel::NEVER;

/// The `Instant` of the monotonic clock's zero, or a few nanoseconds before it. Erring that way
/// makes a converted deadline late, never early. Static because a round trip between the two forms
/// must give the same time on every thread.
static ORIGIN: LazyLock<Instant> = LazyLock::new(|| {
    let estimate = || Instant::now() - Clock::Monotonic.kernel_now();
    (0..4).fold(estimate(), |best, _| best.max(estimate()))
});

/// The present. This is [`Instant::now`], except that it follows [paused](super::paused) time.
pub fn now() -> Instant {
    if is_paused() { *ORIGIN + Clock::Monotonic.now() } else { Instant::now() }
}

/// The time since `start`. This is [`Instant::elapsed`], except that it follows
/// [paused](super::paused) time.
pub fn elapsed(start: Instant) -> Duration {
    now().saturating_duration_since(start)
}

/// The wall clock. This is [`SystemTime::now`], except that it follows [paused](super::paused)
/// time.
pub fn wall_now() -> SystemTime {
    SystemTime::UNIX_EPOCH + Clock::Realtime.now()
}

pub(super) fn from_instant(instant: Instant) -> u64 {
    nanos(instant.saturating_duration_since(*ORIGIN))
}

pub(super) fn to_instant(time: u64) -> Instant {
    *ORIGIN + Duration::from_nanos(time)
}

/// The time on `to` that is as far away as `time` is on `from`.
pub(super) fn translate(time: u64, from: Clock, to: Clock) -> u64 {
    if time == NEVER || from == to {
        return time;
    }
    // Reading `to` last errs on the late side.
    let (there, here) = (nanos(from.now()), nanos(to.now()));
    match time.checked_sub(there) {
        Some(ahead) => here.saturating_add(ahead),
        None => here.saturating_sub(there - time),
    }
}
