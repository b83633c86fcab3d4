//! Counting a source's runs against its rate limit.

use std::cell::Cell;
use std::time::Duration;

use super::clock::{Clock, micros_down, micros_up};
use crate::wheel::Key;

/// At most `burst` runs in each `interval`. What is over the limit waits for the window's end.
///
/// ```
/// use sdev::event::{Loop, Mode, RateLimit};
/// use std::time::Duration;
///
/// let event_loop = Loop::new()?;
/// let source = event_loop.add_defer(|_| Ok(()))?;
/// source.set_mode(Mode::On)?;
/// source.set_rate_limit(Some(RateLimit { interval: Duration::from_secs(60), burst: 2 }))?;
/// while event_loop.run(Some(Duration::ZERO))? {}
/// assert!(source.is_rate_limited());
/// # std::io::Result::Ok(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RateLimit {
    /// The length of a window, which opens with the first run. Zero means no limit.
    pub interval: Duration,
    /// The runs allowed in a window. Zero means no limit.
    pub burst: u32,
}

#[derive(Default)]
pub(super) struct Limiter {
    pub(super) limit: Cell<Option<RateLimit>>,
    pub(super) window_end: Cell<u64>,
    /// Runs in the current window; zero if none is open.
    runs: Cell<u32>,
    /// Ends the limit. It exists while the source is limited and not off.
    pub(super) timer: Cell<Option<Key>>,
}

impl Limiter {
    /// Counts a run, unless it is over the limit.
    #[inline]
    pub(super) fn admits(&self) -> bool {
        let Some(limit) = self.limit.get() else { return true };
        let now = micros_down(Clock::Monotonic.now());
        if self.runs.get() == 0 || now > self.window_end.get() {
            self.window_end.set(now.saturating_add(micros_up(limit.interval)));
            self.runs.set(0);
        }
        let is_within_limit = self.runs.get() < limit.burst;
        self.runs.set(self.runs.get() + u32::from(is_within_limit));
        is_within_limit
    }

    pub(super) fn close_window(&self) {
        self.runs.set(0);
    }
}
