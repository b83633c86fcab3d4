//! What a loop remembers of its last poll of the kernel: when it was, and what it covered.
//!
//! A source whose stamp, the scheduler's sequence number, is above the poll's became pending after it.

use std::cell::Cell;
use std::time::Duration;

use super::clock::{self, Clock, micros_down};
use super::poller::Batch;

#[derive(Default)]
pub(super) struct LastPoll {
    /// The kernel's monotonic time when it returned. Zero before the first.
    uptime: Cell<u64>,
    /// The scheduler's last stamp once its events were handed out. Zero if it is outdated.
    stamp: Cell<u64>,
    /// The scheduler's last stamp when a callback first ran without a new poll.
    first_skip: Cell<Option<u64>>,
    /// How many events it brought.
    pub(super) events: Cell<usize>,
    /// Kept for its memory.
    pub(super) batch: Cell<Batch>,
    /// The iteration's time on each of `TIME_BASES`. Zero stands for "read it when asked".
    times: [Cell<u64>; 3],
    /// The monotonic one of those, unrounded.
    monotonic: Cell<Duration>,
    wake_ups: Cell<u64>,
}

impl LastPoll {
    /// The iteration's time in microseconds.
    #[inline]
    pub(super) fn time(&self, clock: Clock) -> u64 {
        let time = &self.times[clock.base()];
        if time.get() == 0 {
            time.set(self.time_at_wake(clock));
        }
        time.get()
    }

    /// A poll reads only the monotonic clock. What another clock showed then is what it shows now,
    /// less the time that has passed.
    fn time_at_wake(&self, clock: Clock) -> u64 {
        if clock == Clock::Monotonic {
            return self.read_monotonic();
        }
        self.time(Clock::Monotonic);
        let elapsed = Clock::Monotonic.now().saturating_sub(self.monotonic.get());
        micros_down(clock.now().saturating_sub(elapsed))
    }

    #[inline]
    fn read_monotonic(&self) -> u64 {
        self.monotonic.set(Clock::Monotonic.now());
        micros_down(self.monotonic.get())
    }

    #[inline]
    pub(super) fn forget_times(&self) {
        self.times.iter().for_each(|time| time.set(0));
    }

    #[inline]
    pub(super) fn read_clocks(&self) {
        self.forget_times();
        let monotonic = self.read_monotonic();
        self.times[Clock::Monotonic.base()].set(monotonic);
        self.uptime.set(if clock::is_paused() { clock::uptime() } else { monotonic });
    }

    #[inline]
    pub(super) fn uptime(&self) -> u64 {
        self.uptime.get()
    }

    /// All its events are handed out, and `stamp` is the last that they got.
    #[inline]
    pub(super) fn complete(&self, stamp: u64) {
        self.stamp.set(stamp);
    }

    #[inline]
    pub(super) fn is_older_than(&self, stamp: u64) -> bool {
        self.stamp.get() < stamp
    }

    /// Makes a free run poll again before it takes from its backlog.
    pub(super) fn outdate(&self) {
        self.stamp.set(0);
    }

    #[inline]
    pub(super) fn is_outdated(&self) -> bool {
        self.stamp.get() == 0
    }

    #[inline]
    pub(super) fn note_skip(&self, stamp: u64) {
        if self.first_skip.get().is_none() {
            self.first_skip.set(Some(stamp));
        }
    }

    #[inline]
    pub(super) fn take_first_skip(&self) -> Option<u64> {
        self.first_skip.take()
    }

    #[inline]
    pub(super) fn count_wake_up(&self) {
        self.wake_ups.set(self.wake_ups.get() + 1);
    }

    pub(super) fn wake_ups(&self) -> u64 {
        self.wake_ups.get()
    }
}
