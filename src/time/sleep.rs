//! The future that waits for a time.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use futures_core::FusedFuture;

use super::Clock;
use super::instant::{from_instant, to_instant, translate};
use super::overdue::{Role, tokio_may_have_missed_io};
use crate::error::Doing;
use crate::event::Loop;
use crate::event::clock::{micros_up, nanos};
use crate::task::{KeepAlive, budget, context, waiting};
use crate::wheel::{DEFAULT_ACCURACY, Key, NEVER};

/// The default accuracy in microseconds, for a wait of so many nanoseconds.
#[inline]
pub(super) fn default_accuracy(wait: u64) -> u64 {
    match context::with(|context| context.timer_accuracy.get()) {
        0 => (wait / 16_000).clamp(1, DEFAULT_ACCURACY),
        chosen => chosen,
    }
}

/// Waits until `duration` has passed, counted from this call. [`Duration::MAX`] is for ever.
#[inline]
pub fn sleep(duration: Duration) -> Sleep {
    let wait = nanos(duration);
    Sleep::new(Clock::Monotonic, nanos(Clock::Monotonic.now()).saturating_add(wait), wait)
}

/// Waits until `deadline`.
pub fn sleep_until(deadline: Instant) -> Sleep {
    Sleep::until(Clock::Monotonic, from_instant(deadline))
}

/// Waits until the wall clock shows `time`, however it is set meanwhile.
pub fn sleep_until_wall(time: SystemTime) -> Sleep {
    Sleep::until(Clock::Realtime, time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, nanos))
}

/// Waits for a deadline. Dropping it cancels its timer.
///
/// One whose deadline has passed is ready at once, unless an earlier branch of a `select` has just
/// found a descriptor not ready by news from before the deadline. Then it yields once, so that data
/// which came in time wins. Polled on another thread, it moves to that thread's loop.
///
/// ```
/// use sdev::time::{Clock, sleep};
/// use std::time::Duration;
///
/// # sdev::block_on(async {
/// let nap = sleep(Duration::from_millis(5)).accuracy(Duration::from_millis(1));
/// nap.clock(Clock::Boottime)?.await;
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Cancel safety
///
/// Dropping it loses nothing but its deadline. To keep that across the rounds of a `select`, make it
/// once and await `&mut sleep`.
///
/// # Panics
///
/// If it has to wait on a thread that has no sdev loop.
#[derive(Debug)]
#[must_use = "a sleep does nothing unless it is awaited"]
pub struct Sleep {
    /// In nanoseconds on `clock`.
    pub(super) deadline: u64,
    /// In microseconds.
    accuracy: u64,
    /// The executor in whose wheel `key` is, while there is a timer.
    executor: Option<KeepAlive>,
    key: Key,
    pub(super) clock: Clock,
    has_own_accuracy: bool,
    done: bool,
    /// How often it has yielded since it became due. See `overdue`.
    yields: u8,
}

impl Sleep {
    #[inline]
    pub(super) fn new(clock: Clock, deadline: u64, wait: u64) -> Self {
        let (accuracy, key) = (default_accuracy(wait), Key::default());
        Self {
            deadline,
            accuracy,
            executor: None,
            key,
            clock,
            has_own_accuracy: false,
            done: false,
            yields: 0,
        }
    }

    fn until(clock: Clock, deadline: u64) -> Self {
        Self::new(clock, deadline, deadline.saturating_sub(nanos(clock.now())))
    }

    /// Sets how long after the deadline the loop may wake for it. One microsecond means exact, and
    /// zero means the default.
    #[inline]
    pub fn accuracy(mut self, accuracy: Duration) -> Self {
        self.set_accuracy(accuracy);
        self
    }

    #[inline]
    pub(super) fn set_accuracy(&mut self, accuracy: Duration) {
        self.has_own_accuracy = !accuracy.is_zero();
        self.accuracy = micros_up(accuracy);
        self.move_to(self.deadline);
    }

    /// Counts the time that is left on another clock.
    ///
    /// # Errors
    ///
    /// For an alarm clock, if the machine has no hardware clock or the process lacks
    /// `CAP_WAKE_ALARM`. The other clocks never fail.
    pub fn clock(mut self, clock: Clock) -> io::Result<Self> {
        self.set_clock(clock)?;
        Ok(self)
    }

    pub(super) fn set_clock(&mut self, clock: Clock) -> io::Result<()> {
        if matches!(clock, Clock::BoottimeAlarm | Clock::RealtimeAlarm) {
            let opened = Loop::thread_default_unasked().and_then(|it| it.open_clock(clock));
            opened.doing(format_args!("make a timer on {clock:?}"))?;
        }
        self.cancel_and_wake();
        self.deadline = translate(self.deadline, self.clock, clock);
        self.clock = clock;
        Ok(())
    }

    /// The deadline. On another clock than the monotonic one, it is what that comes to at present.
    pub fn deadline(&self) -> Instant {
        to_instant(translate(self.deadline, self.clock, Clock::Monotonic))
    }

    /// Whether the deadline has passed.
    #[inline]
    pub fn is_elapsed(&self) -> bool {
        self.done || self.clock.has_reached(self.deadline)
    }

    /// Moves the deadline, also after it has passed. A task that is waiting goes on waiting.
    pub fn reset(&mut self, deadline: Instant) {
        self.move_to(translate(from_instant(deadline), Clock::Monotonic, self.clock));
    }

    #[inline]
    fn move_to(&mut self, deadline: u64) {
        if !self.has_own_accuracy {
            self.accuracy = default_accuracy(deadline.saturating_sub(nanos(self.clock.now())));
        }
        self.move_keeping_accuracy(deadline);
    }

    #[inline]
    pub(super) fn move_keeping_accuracy(&mut self, deadline: u64) {
        (self.deadline, self.done, self.yields) = (deadline, false, 0);
        let Some(executor) = &self.executor else { return };
        match executor.executor().filter(|_| !self.is_elapsed()) {
            Some(here) if here.event_loop.move_waker_timer(self.clock, self.key, self.window()) => {
                here.alert_outer_loop();
            }
            _ => self.cancel_and_wake(),
        }
    }

    pub(super) fn use_default_accuracy_for(&mut self, wait: u64) {
        if !self.has_own_accuracy {
            self.accuracy = default_accuracy(wait);
        }
    }

    /// The deadline and the accuracy in microseconds.
    #[inline]
    fn window(&self) -> (u64, u64) {
        (if self.deadline == NEVER { NEVER } else { self.deadline.div_ceil(1000) }, self.accuracy)
    }

    /// `poll` that costs none of the task's budget.
    #[inline]
    pub(super) fn poll_elapsed(&mut self, waker: &Waker, role: Role) -> Poll<()> {
        let here = self.executor.as_ref().and_then(KeepAlive::executor);
        let waiting =
            here.map(|here| here.event_loop.renew_waker_timer(self.clock, self.key, waker));
        if waiting == Some(false) || self.is_elapsed() {
            let has_just_fired = waiting == Some(false) && self.yields == 0;
            if self.yield_for_io(waker, role, has_just_fired) {
                return Poll::Pending;
            }
            self.cancel(drop);
            self.done = true;
            return Poll::Ready(());
        }
        match waiting {
            Some(_) => waiting::warn_if_unattended(waker),
            None => self.arm(waker),
        }
        Poll::Pending
    }

    fn yield_for_io(&mut self, waker: &Waker, role: Role, has_just_fired: bool) -> bool {
        let late = || Duration::from_nanos(nanos(self.clock.now()).saturating_sub(self.deadline));
        let was_armed = self.executor.is_some();
        let must_yield = !self.done
            && self.yields < role.yields()
            && (self.yields > 0
                || !has_just_fired && role.may_have_missed_io(was_armed, late)
                || tokio_may_have_missed_io(was_armed, late))
            && (budget::can_yield(waker) || budget::can_yield_to_tokio(waker));
        if must_yield {
            self.yields += 1;
            budget::wait_for_kernel_poll(waker);
        }
        must_yield
    }

    #[inline]
    fn arm(&mut self, waker: &Waker) {
        self.cancel(drop);
        let here =
            waiting::executor_for(waker).unwrap_or_else(|error| panic!("cannot sleep: {error}"));
        self.key = here.event_loop.add_waker_timer(self.clock, self.window(), waker.clone());
        self.executor = Some(KeepAlive::new(&here));
        here.alert_outer_loop();
    }

    /// Whoever waits polls again, and so sets a new timer.
    fn cancel_and_wake(&mut self) {
        self.cancel(Waker::wake);
    }

    #[inline]
    fn cancel(&mut self, dispose: impl FnOnce(Waker) + Send + 'static) {
        if let Some(executor) = self.executor.take() {
            let (clock, key) = (self.clock, self.key);
            executor.release_after(move |it| {
                _ = it.event_loop.remove_waker_timer(clock, key).map(dispose)
            });
        }
    }
}

impl Future for Sleep {
    type Output = ();

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        budget::spend(cx, |cx| self.poll_elapsed(cx.waker(), Role::Sleep))
    }
}

impl FusedFuture for Sleep {
    fn is_terminated(&self) -> bool {
        self.done
    }
}

impl Drop for Sleep {
    #[inline]
    fn drop(&mut self) {
        self.cancel(drop);
    }
}
