//! Ticks at a fixed period.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_core::{FusedStream, Stream};

use super::instant::{from_instant, translate};
use super::{Clock, Sleep};
use crate::event::clock::nanos;

/// Ticks at once, and then every `period`.
///
/// # Panics
///
/// If `period` is zero.
#[track_caller]
pub fn interval(period: Duration) -> Interval {
    Interval::new(nanos(Clock::Monotonic.now()), period)
}

/// Ticks at `start`, and then every `period`.
///
/// # Panics
///
/// If `period` is zero.
#[track_caller]
pub fn interval_at(start: Instant, period: Duration) -> Interval {
    Interval::new(from_instant(start), period)
}

/// What an [`Interval`] does when it is a whole period late or more.
///
/// ```
/// use sdev::time::{MissedTickBehavior, interval};
///
/// let mut heartbeat = interval(std::time::Duration::from_secs(1));
/// heartbeat.set_missed_tick_behavior(MissedTickBehavior::Delay);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MissedTickBehavior {
    /// Tick once, and keep to the schedule.
    #[default]
    Skip,
    /// Tick once, and count the next period from then.
    Delay,
    /// Give every tick, as fast as they are taken.
    Burst,
}

/// Ticks that keep to a schedule and never drift. It is also a [`Stream`].
///
/// ```
/// use std::time::Duration;
///
/// # sdev::block_on(async {
/// let mut interval = sdev::time::interval(Duration::from_millis(10));
/// let first = interval.tick().await;
/// let second = interval.tick().await;
/// assert_eq!(second - first, interval.period() * (1 + interval.missed() as u32));
/// # });
/// ```
///
/// # Cancel safety
///
/// Giving up on the stream's next item loses no tick.
///
/// # Panics
///
/// If it has to wait on a thread that has no sdev loop.
#[derive(Debug)]
#[must_use = "an interval does nothing unless its ticks are awaited"]
pub struct Interval {
    sleep: Sleep,
    period: Duration,
    behavior: MissedTickBehavior,
    missed: u64,
}

impl Interval {
    #[track_caller]
    fn new(start: u64, period: Duration) -> Self {
        assert!(!period.is_zero(), "an interval needs a period above zero: to spin, use yield_now");
        let sleep = Sleep::new(Clock::Monotonic, start, nanos(period));
        Self { sleep, period, behavior: MissedTickBehavior::Skip, missed: 0 }
    }

    /// As [`Sleep::accuracy`], for every tick. The default is a sixteenth of the period.
    pub fn accuracy(self, accuracy: Duration) -> Self {
        let mut sleep = self.sleep.accuracy(accuracy);
        sleep.use_default_accuracy_for(nanos(self.period));
        Self { sleep, ..self }
    }

    /// As [`Sleep::clock`].
    ///
    /// # Errors
    ///
    /// As `Sleep::clock`.
    pub fn clock(self, clock: Clock) -> io::Result<Self> {
        Ok(Self { sleep: self.sleep.clock(clock)?, ..self })
    }

    /// Chooses what happens after a stall.
    pub fn set_missed_tick_behavior(&mut self, behavior: MissedTickBehavior) {
        self.behavior = behavior;
    }

    /// What happens after a stall.
    pub fn missed_tick_behavior(&self) -> MissedTickBehavior {
        self.behavior
    }

    /// The period.
    pub fn period(&self) -> Duration {
        self.period
    }

    /// How many ticks were left out just before the last one.
    pub fn missed(&self) -> u64 {
        self.missed
    }

    /// Starts the schedule afresh, with the next tick one period from now.
    pub fn reset(&mut self) {
        let now = nanos(self.sleep.clock.now());
        self.sleep.move_keeping_accuracy(now.saturating_add(nanos(self.period)));
    }

    /// Starts the schedule afresh, with the next tick at `start`.
    pub fn reset_at(&mut self, start: Instant) {
        let start = translate(from_instant(start), Clock::Monotonic, self.sleep.clock);
        self.sleep.move_keeping_accuracy(start);
    }

    /// Waits for the next tick, and gives the time for which it was scheduled.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses no tick.
    pub async fn tick(&mut self) -> Instant {
        poll_fn(|cx| self.poll_tick(cx)).await
    }

    /// [`tick`](Self::tick) for a future that is written by hand.
    pub fn poll_tick(&mut self, cx: &mut Context<'_>) -> Poll<Instant> {
        ready!(Pin::new(&mut self.sleep).poll(cx));
        let (period, now) = (nanos(self.period), nanos(self.sleep.clock.now()));
        self.missed = match self.behavior {
            MissedTickBehavior::Burst => 0,
            _ => now.saturating_sub(self.sleep.deadline) / period,
        };
        self.sleep.deadline += self.missed * period;
        let tick = self.sleep.deadline();
        let delayed = self.behavior == MissedTickBehavior::Delay && self.missed != 0;
        let last = if delayed { now } else { self.sleep.deadline };
        self.sleep.move_keeping_accuracy(last.saturating_add(period));
        Poll::Ready(tick)
    }
}

impl Stream for Interval {
    type Item = Instant;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Instant>> {
        self.poll_tick(cx).map(Some)
    }
}

impl FusedStream for Interval {
    fn is_terminated(&self) -> bool {
        false
    }
}
