//! Sources that wait for a time.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use crate::event::clock::{duration, micros_up};
use crate::event::header::{Class, Header};
use crate::event::node::Behaviour;
use crate::event::reactor::Reactor;
use crate::event::timers::Due;
use crate::event::{Clock, Limitable, Loop, Mode, Ordinary, Source};
use crate::wheel::{DEFAULT_ACCURACY, Key};

/// The kind of source that [`Loop::add_time`] makes. See there for an example.
pub struct Time {
    clock: Clock,
    deadline: Cell<u64>,
    accuracy: Cell<u64>,
    timer: Cell<Option<Key>>,
}

impl Ordinary for Time {}
impl Limitable for Time {}

fn accuracy_micros(accuracy: Duration) -> u64 {
    if accuracy.is_zero() { DEFAULT_ACCURACY } else { micros_up(accuracy) }
}

impl Time {
    #[inline(never)]
    fn start_over(&self, reactor: &Reactor, header: &Header) {
        reactor.scheduler.clear_pending(header);
        self.rearm(reactor, header);
    }

    fn rearm(&self, reactor: &Reactor, header: &Header) {
        let mut wheel = reactor.timers.wheel(self.clock);
        let timer = self.timer.get().unwrap_or_else(|| wheel.insert(Due::Source(header.id.slot)));
        self.timer.set(header.attached.get().then_some(timer));
        if header.is_active() && !header.pending.get() {
            wheel.arm(timer, self.deadline.get(), self.accuracy.get());
        } else if header.attached.get() {
            wheel.disarm(timer);
        } else {
            wheel.remove(timer);
        }
    }
}

impl Behaviour for Time {
    fn name(&self) -> &'static str {
        "time"
    }

    fn sync(&self, reactor: &Reactor, header: &Header) -> io::Result<()> {
        self.rearm(reactor, header);
        Ok(())
    }

    fn finish(&self, reactor: &Reactor, header: &Header) {
        let unarmed = |timer| !reactor.timers.wheel(self.clock).is_armed(timer);
        if header.is_active() && self.timer.get().is_some_and(unarmed) {
            self.rearm(reactor, header);
        }
    }

    fn deadline(&self) -> Option<(Clock, u64)> {
        Some((self.clock, self.deadline.get()))
    }
}

impl Loop {
    /// Calls back, with the deadline, between `deadline` and `deadline + accuracy` on `clock`.
    /// The source starts [`Oneshot`](Mode::Oneshot); one that is [`On`](Mode::On) fires in every
    /// iteration until its deadline is moved.
    ///
    /// Deadlines count from the clock's epoch, as [`Clock::now`] does, and [`Duration::MAX`] is
    /// never. An accuracy of zero means 250 ms, and one microsecond means exact. Within the window
    /// the loop picks the instant at which other timers on the machine wake too.
    ///
    /// ```
    /// use sdev::event::{Clock, Loop, Mode};
    /// use std::time::Duration;
    ///
    /// let event_loop = Loop::new()?;
    /// let period = Duration::from_millis(2);
    /// let first = event_loop.now(Clock::Monotonic) + period;
    /// let timer = event_loop.add_time(Clock::Monotonic, first, period, move |timer, deadline| {
    ///     timer.set_deadline(deadline + period)?;
    ///     timer.set_mode(Mode::Oneshot)
    /// })?;
    /// while !event_loop.run(None)? {}
    /// assert!(timer.deadline() > first);
    /// # std::io::Result::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// `EMFILE` if the clock's timerfd cannot be made. For an alarm clock, `EOPNOTSUPP` without a
    /// hardware clock and `EPERM` without `CAP_WAKE_ALARM`.
    #[doc(alias = "sd_event_add_time")]
    #[track_caller]
    pub fn add_time(
        &self,
        clock: Clock,
        deadline: Duration,
        accuracy: Duration,
        mut callback: impl FnMut(&Source<Time>, Duration) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Time>> {
        self.0.check_open()?;
        self.0.timers.open(clock)?;
        let time = Time {
            clock,
            deadline: Cell::new(micros_up(deadline)),
            accuracy: Cell::new(accuracy_micros(accuracy)),
            timer: Cell::default(),
        };
        self.add(time, Class::Event, Mode::Oneshot, move |source| {
            callback(source, source.deadline())
        })
    }

    /// [`add_time`](Self::add_time) with a deadline `delay` after [`now`](Self::now).
    ///
    /// # Errors
    ///
    /// As `add_time`.
    #[doc(alias = "sd_event_add_time_relative")]
    #[track_caller]
    pub fn add_time_relative(
        &self,
        clock: Clock,
        delay: Duration,
        accuracy: Duration,
        callback: impl FnMut(&Source<Time>, Duration) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Time>> {
        self.add_time(clock, self.now(clock).saturating_add(delay), accuracy, callback)
    }
}

impl Source<Time> {
    /// The clock.
    #[doc(alias = "sd_event_source_get_time_clock")]
    pub fn clock(&self) -> Clock {
        self.kind().clock
    }

    /// The deadline, since the clock's epoch.
    #[doc(alias = "sd_event_source_get_time")]
    pub fn deadline(&self) -> Duration {
        duration(self.kind().deadline.get())
    }

    /// Moves the deadline, and discards a pending event. This does not turn the source on.
    ///
    /// # Errors
    ///
    /// Only [the common ones](crate::event#errors).
    #[doc(alias = "sd_event_source_set_time")]
    #[inline]
    pub fn set_deadline(&self, deadline: Duration) -> io::Result<()> {
        self.change(&self.kind().deadline, micros_up(deadline))
    }

    /// Moves the deadline to `delay` after [`Loop::now`].
    ///
    /// # Errors
    ///
    /// Only [the common ones](crate::event#errors).
    #[doc(alias = "sd_event_source_set_time_relative")]
    pub fn set_deadline_relative(&self, delay: Duration) -> io::Result<()> {
        self.set_deadline(self.event_loop()?.now(self.clock()).saturating_add(delay))
    }

    /// How long after the deadline the timer may fire.
    #[doc(alias = "sd_event_source_get_time_accuracy")]
    pub fn accuracy(&self) -> Duration {
        duration(self.kind().accuracy.get())
    }

    /// Changes the accuracy, and discards a pending event. Zero means 250 ms.
    ///
    /// # Errors
    ///
    /// Only [the common ones](crate::event#errors).
    #[doc(alias = "sd_event_source_set_time_accuracy")]
    pub fn set_accuracy(&self, accuracy: Duration) -> io::Result<()> {
        self.change(&self.kind().accuracy, accuracy_micros(accuracy))
    }

    #[inline]
    fn change(&self, field: &Cell<u64>, micros: u64) -> io::Result<()> {
        let reactor = self.open_reactor()?;
        let (header, time) = (self.header(), self.kind());
        field.set(micros);
        reactor.scheduler.wake_sleeper();
        match time.timer.get() {
            // Kept short, so that the processor can overlap the cache misses of several moves.
            Some(timer) if header.is_active() && !header.pending.get() => {
                reactor.timers.wheel(time.clock).arm(
                    timer,
                    time.deadline.get(),
                    time.accuracy.get(),
                );
            }
            _ => time.start_over(&reactor, header),
        }
        Ok(())
    }
}
