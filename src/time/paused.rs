//! Playing tricks with time in a test.
//!
//! Under `#[sdev::test(start_paused = true)]` the thread's clocks stand still. Whenever every task
//! waits, no descriptor is ready and no blocking work is under way, they jump to the next deadline.
//! Read them with [`time::now`](super::now), [`time::elapsed`](super::elapsed) and
//! [`time::wall_now`](super::wall_now). While a test waits for another process or thread, [`hold`] keeps
//! them from jumping.
//!
//! ```
//! use sdev::time::{self, Clock, paused, sleep};
//! use std::time::Duration;
//!
//! # sdev::runtime::Builder::new().start_paused(true).run(async {
//! let (start, hour) = (time::now(), Duration::from_secs(3600));
//! let alarm = sleep(3 * hour).clock(Clock::Boottime).unwrap();
//! paused::suspend(2 * hour);
//! alarm.await;
//! assert_eq!(time::now() - start, hour);
//! # }).unwrap();
//! ```

use std::time::{Duration, SystemTime};

use super::Clock;
use crate::event::clock::{TimeHold, advance_paused, is_paused, micros_up, set_paused};

#[track_caller]
fn require_pause() {
    assert!(is_paused(), "time is not paused: use #[sdev::test(start_paused = true)]");
}

/// Keeps paused time from jumping ahead until the result is dropped. Without it, a timeout around
/// real I/O would expire as soon as that has to wait. No timer that lies ahead fires meanwhile.
///
/// ```
/// use sdev::process::Command;
/// use sdev::time::{paused, timeout};
/// use std::time::Duration;
///
/// # sdev::runtime::Builder::new().start_paused(true).run(async {
/// let hold = paused::hold();
/// let status = timeout(Duration::from_secs(1), Command::new("true").status()).await;
/// assert!(status.is_ok());
/// drop(hold);
/// # }).unwrap();
/// ```
///
/// # Panics
///
/// Unless time is paused.
#[track_caller]
pub fn hold() -> Hold {
    require_pause();
    Hold { _held: TimeHold::new() }
}

/// The guard that [`hold`] gives. It stays on its thread.
#[derive(Debug)]
#[must_use = "time is held only until this is dropped"]
pub struct Hold {
    _held: TimeHold,
}

/// Plays a suspend: boot time and the wall clock move on, and the monotonic clock does not.
///
/// # Panics
///
/// Unless time is paused.
#[track_caller]
pub fn suspend(duration: Duration) {
    require_pause();
    advance_paused(&[Clock::Boottime, Clock::Realtime], micros_up(duration));
}

/// Plays a stall: every clock moves on while nothing runs.
///
/// # Panics
///
/// Unless time is paused.
#[doc(alias = "advance")]
#[track_caller]
pub fn stall(duration: Duration) {
    suspend(duration);
    advance_paused(&[Clock::Monotonic], micros_up(duration));
}

/// Plays a step of the wall clock, either way.
///
/// # Panics
///
/// Unless time is paused.
#[track_caller]
pub fn set_wall_clock(time: SystemTime) {
    require_pause();
    set_paused(Clock::Realtime, time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, micros_up));
}
