//! How long the loop keeps its thread busy. A *stretch* is the work between two polls of the kernel,
//! during which no event can be noticed. Times are microseconds of uptime, also while time is paused.

use std::cell::Cell;
use std::time::Duration;

use super::clock::uptime;

#[derive(Default)]
pub(super) struct BusyTime {
    /// A callback or task that takes longer than this is reported.
    pub(super) stall_threshold: Cell<Option<Duration>>,
    /// Measuring reads the clock, so a loop does it only on request.
    is_measuring: Cell<bool>,
    /// When the current stretch began.
    since: Cell<Option<u64>>,
    total: Cell<u64>,
    longest: Cell<u64>,
}

impl BusyTime {
    pub(super) fn start_measuring(&self, is_busy: bool) {
        if !self.is_measuring.replace(true) {
            self.since.set(is_busy.then(uptime));
        }
    }

    /// Ends the current stretch, if there is one, and begins the next.
    #[inline]
    pub(super) fn begin(&self, now: impl FnOnce() -> u64) {
        if self.is_measuring.get() {
            let now = now();
            self.count_until(now);
            self.since.set(Some(now));
        }
    }

    #[inline]
    pub(super) fn end(&self) {
        if self.is_measuring.get() {
            self.count_until(uptime());
        }
    }

    #[inline]
    fn count_until(&self, now: u64) {
        if let Some(since) = self.since.take() {
            let length = now.saturating_sub(since);
            self.total.set(self.total.get() + length);
            self.longest.set(self.longest.get().max(length));
        }
    }

    /// The sum of all stretches and the longest one, the current one included.
    pub(super) fn total_and_longest(&self) -> (Duration, Duration) {
        let current = self.since.get().map_or(0, |since| uptime().saturating_sub(since));
        let (total, longest) = (self.total.get() + current, self.longest.get().max(current));
        (Duration::from_micros(total), Duration::from_micros(longest))
    }
}
