//! A timer that is due by the clock, while the thread has been too busy to poll the kernel.
//!
//! Descriptors are "not ready" by what the loop last heard. If the deadline passed since, what is
//! awaited may have come in time. So the timer yields before it ends, and the loop polls the kernel.

use std::time::Duration;

use crate::event::clock::{is_paused, uptime};
use crate::fairness::CachedReadiness;
use crate::task::{budget, context};

/// A timeout that is less late than this at its first poll is taken for one of zero length, which
/// asks for an answer at once.
const JUST_MADE: Duration = Duration::from_millis(1);

/// What a timer is for, which tells what it could wrongly win against.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// The earlier branches of a `select`, if one of them has just used cached readiness.
    Sleep,
    /// Also a future that looks at no descriptor until it is woken: a set of futures, a channel, or
    /// another task.
    Timeout,
}

impl Role {
    /// The first yield lets the loop poll the kernel. The second lets the tasks run that this woke.
    pub(super) fn yields(self) -> u8 {
        if self == Self::Timeout { 2 } else { 1 }
    }

    /// Whether the loop may have missed something that came before a deadline `late` ago.
    #[inline]
    pub(super) fn may_have_missed_io(
        self,
        was_armed: bool,
        late: impl FnOnce() -> Duration,
    ) -> bool {
        let relied = match budget::cached_readiness() {
            CachedReadiness::Older => return true,
            used => used == CachedReadiness::OfLastPoll,
        };
        if !relied && self == Self::Sleep {
            return false;
        }
        let Some(executor) = context::executor().filter(|_| !is_paused()) else { return false };
        if !executor.event_loop.has_relays() {
            return false;
        }
        let late = late();
        let unpolled = uptime().saturating_sub(executor.event_loop.slice_info().polled_at);
        (relied || was_armed || late >= JUST_MADE) && u128::from(unpolled) >= late.as_micros()
    }
}

/// Whether a hosted tokio has not polled the kernel since a deadline `late` ago. Its sockets, like
/// ours, are "not ready" by what it last heard, but it does not tell when one says so.
#[inline]
pub(super) fn tokio_may_have_missed_io(was_armed: bool, late: impl FnOnce() -> Duration) -> bool {
    #[cfg(feature = "tokio")]
    if let Some(polled_at) = context::with(|context| context.tokio_polled_at.get()) {
        let late = late();
        let unpolled = u128::from(uptime() - polled_at);
        return (was_armed || late >= JUST_MADE) && unpolled > late.as_micros();
    }
    _ = (was_armed, late);
    false
}
