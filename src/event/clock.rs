//! The five clocks, and the paused time that tests put in their place.

use std::marker::PhantomData;
use std::time::Duration;

use libc::{CLOCK_BOOTTIME, CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE, CLOCK_REALTIME};
use rustix::time::Timespec;

use super::thread::THREAD;
use crate::sys::clock::read;
use crate::wheel::NEVER;

/// The clock that a timer follows.
///
/// ```
/// use sdev::event::Clock;
///
/// // The time since the machine started is at least the time for which it has been awake.
/// assert!(Clock::Monotonic.now() <= Clock::Boottime.now());
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Clock {
    /// Never steps, and stands still during a suspend.
    #[default]
    Monotonic,
    /// Never steps, and counts a suspend.
    Boottime,
    /// The wall clock, counted from 1970. It can be set.
    Realtime,
    /// `Boottime` that wakes a suspended machine. Needs `CAP_WAKE_ALARM` and a hardware clock.
    BoottimeAlarm,
    /// `Realtime` that wakes a suspended machine. Needs `CAP_WAKE_ALARM` and a hardware clock.
    RealtimeAlarm,
}

/// The clocks that differ in the time they show.
pub(super) const TIME_BASES: [Clock; 3] = [Clock::Monotonic, Clock::Boottime, Clock::Realtime];

impl Clock {
    /// Reads the clock: the time since its epoch.
    #[inline]
    pub fn now(self) -> Duration {
        match THREAD.with(|thread| thread.paused[self.base()].get()) {
            0 => self.kernel_now(),
            micros => Duration::from_micros(micros),
        }
    }

    /// Reads the kernel's clock, also while time is paused.
    #[inline]
    pub(crate) fn kernel_now(self) -> Duration {
        read([CLOCK_MONOTONIC, CLOCK_BOOTTIME, CLOCK_REALTIME][self.base()])
    }

    /// Whether a time has come. For a far one the coarse clock is enough, and cheaper to read.
    #[inline]
    pub(crate) fn has_reached(self, nanos: u64) -> bool {
        const LONGER_THAN_ANY_TICK: u64 = 50_000_000;
        let far = self == Self::Monotonic
            && !is_paused()
            && nanos > self::nanos(read(CLOCK_MONOTONIC_COARSE)) + LONGER_THAN_ANY_TICK;
        !far && nanos != NEVER && nanos <= self::nanos(self.now())
    }

    /// The place in `TIME_BASES` of the clock whose time this one shows.
    pub(super) fn base(self) -> usize {
        match self {
            Self::Monotonic => 0,
            Self::Boottime | Self::BoottimeAlarm => 1,
            Self::Realtime | Self::RealtimeAlarm => 2,
        }
    }
}

/// The kernel's monotonic time in microseconds.
#[inline]
pub(crate) fn uptime() -> u64 {
    micros_down(Clock::Monotonic.kernel_now())
}

/// Saturates to `NEVER`, after 584 years.
#[inline]
pub(crate) fn nanos(time: Duration) -> u64 {
    time.as_secs().saturating_mul(1_000_000_000).saturating_add(time.subsec_nanos().into())
}

/// Rounds up, so that a deadline is never early, and saturates to `NEVER`.
#[inline]
pub(crate) fn micros_up(time: Duration) -> u64 {
    micros(time.as_secs(), time.subsec_nanos().div_ceil(1000))
}

#[inline]
pub(crate) fn micros_down(time: Duration) -> u64 {
    micros(time.as_secs(), time.subsec_micros())
}

#[inline]
fn micros(seconds: u64, micros: u32) -> u64 {
    seconds.saturating_mul(1_000_000).saturating_add(micros.into())
}

#[inline]
pub(crate) fn duration(micros: u64) -> Duration {
    if micros == NEVER { Duration::MAX } else { Duration::from_micros(micros) }
}

pub(super) fn timespec(time: Duration) -> Timespec {
    Timespec {
        tv_sec: time.as_secs().try_into().unwrap_or(i64::MAX),
        tv_nsec: time.subsec_nanos().into(),
    }
}

#[inline]
pub(crate) fn is_paused() -> bool {
    THREAD.with(|thread| thread.paused[0].get() != 0)
}

/// Stops this thread's clocks until it is dropped.
#[derive(Debug)]
pub(crate) struct Pause(PhantomData<*const ()>);

impl Pause {
    pub(crate) fn new() -> Self {
        for clock in TIME_BASES {
            set_paused(clock, micros_up(clock.now()));
        }
        Self(PhantomData)
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        THREAD.with(|thread| thread.paused.iter().for_each(|time| time.set(0)));
    }
}

pub(crate) fn set_paused(clock: Clock, micros: u64) {
    THREAD.with(|thread| thread.paused[clock.base()].set(micros.clamp(1, NEVER - 1)));
}

pub(crate) fn advance_paused(clocks: &[Clock], micros: u64) {
    for &clock in clocks {
        set_paused(clock, micros_down(clock.now()).saturating_add(micros));
    }
}

/// Keeps paused time from jumping ahead while work is under way off the loop.
#[derive(Debug)]
pub(crate) struct TimeHold(PhantomData<*const ()>);

impl TimeHold {
    pub(crate) fn new() -> Self {
        THREAD.with(|thread| thread.time_holds.set(thread.time_holds.get() + 1));
        Self(PhantomData)
    }
}

impl Drop for TimeHold {
    fn drop(&mut self) {
        THREAD.with(|thread| thread.time_holds.set(thread.time_holds.get() - 1));
    }
}

pub(super) fn may_jump() -> bool {
    is_paused() && THREAD.with(|thread| thread.time_holds.get()) == 0
}
