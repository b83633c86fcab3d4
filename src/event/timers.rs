//! Each clock's wheel and timerfd.

use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::io;
use std::mem;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;
use std::task::Waker;
use std::time::Duration;

use rustix::io::Errno;
use rustix::time::{
    DynamicClockId, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec,
};

use super::clock::{self, duration, micros_down, timespec};
use super::look::Outcome;
use super::poller::Token;
use super::reactor::Reactor;
use super::{Clock, Events, Loop};
use crate::wheel::{self, Key, NEVER, Wheel, Window};

/// In the order in which their timers become pending.
const CLOCKS: [Clock; 5] = [
    Clock::Realtime,
    Clock::Boottime,
    Clock::RealtimeAlarm,
    Clock::BoottimeAlarm,
    Clock::Monotonic,
];

/// What happens when a timer is due.
pub(super) enum Due {
    /// The time source in this slot becomes pending.
    Source(u32),
    /// The rate limit of the source in this slot ends.
    LimitEnd(u32),
    Wake(Waker),
    /// It was `Wake`, and has fired.
    Woken,
}

/// A timerfd. It is watched for edges and never read, since setting it clears it.
pub(super) struct TimerFd {
    fd: OwnedFd,
    armed: u64,
}

impl TimerFd {
    pub(super) fn new(reactor: &Reactor, clock: Clock, token: Token) -> io::Result<Self> {
        let (id, alarm) = match clock {
            Clock::Monotonic => (TimerfdClockId::Monotonic, None),
            Clock::Boottime => (TimerfdClockId::Boottime, None),
            Clock::Realtime => (TimerfdClockId::Realtime, None),
            Clock::BoottimeAlarm => {
                (TimerfdClockId::BoottimeAlarm, Some(DynamicClockId::BoottimeAlarm))
            }
            Clock::RealtimeAlarm => {
                (TimerfdClockId::RealtimeAlarm, Some(DynamicClockId::RealtimeAlarm))
            }
        };
        // Without a hardware clock the kernel still makes the timer, but it would wake nothing.
        if alarm.is_some_and(|alarm| rustix::time::clock_gettime_dynamic(alarm).is_err()) {
            return Err(Errno::OPNOTSUPP.into());
        }
        let fd = rustix::time::timerfd_create(id, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
        reactor.poller.add(fd.as_fd(), token, Events::IN | Events::EDGE)?;
        Ok(Self { fd, armed: NEVER })
    }

    /// Arms it for the machine's common wake-up in `window`.
    pub(super) fn arm(&mut self, window: Window) -> io::Result<()> {
        let time = wheel::wake_up(window, phase());
        if time != self.armed {
            let it_value = match time {
                NEVER => Duration::ZERO,
                0 => Duration::from_nanos(1),
                _ => duration(time),
            };
            let value =
                Itimerspec { it_interval: Timespec::default(), it_value: timespec(it_value) };
            rustix::time::timerfd_settime(&self.fd, TimerfdTimerFlags::ABSTIME, &value)?;
            self.armed = time;
        }
        Ok(())
    }

    pub(super) fn close(self, reactor: &Reactor) {
        reactor.poller.remove(self.fd.as_fd());
    }
}

/// The offset of the wake-up grids, which every process on the machine derives alike.
fn phase() -> u64 {
    fn read_id(path: &str) -> io::Result<Option<u128>> {
        match std::fs::read_to_string(path) {
            Ok(text) => Ok(u128::from_str_radix(&text.trim().replace('-', ""), 16).ok()),
            Err(error) => match Errno::from_io_error(&error) {
                Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => Err(error),
                _ => Ok(None),
            },
        }
    }

    static PHASE: OnceLock<u64> = OnceLock::new();
    if let Some(&phase) = PHASE.get() {
        return phase;
    }
    let paths = ["/proc/sys/kernel/random/boot_id", "/etc/machine-id"];
    // A shortage passes, so it does not settle the matter.
    let Ok(id) = paths.into_iter().find_map(|path| read_id(path).transpose()).unwrap_or(Ok(0))
    else {
        return 0;
    };
    let half = |half: u128| u64::from_ne_bytes((half as u64).to_be_bytes());
    *PHASE.get_or_init(|| (half(id >> 64) ^ half(id)) % 60_000_000)
}

struct ClockTimers {
    wheel: Wheel<Due>,
    fd: Option<TimerFd>,
    /// The kernel refused to make or to arm the timerfd, so the poll's timeout stands in for it.
    unarmed: bool,
}

#[derive(Default)]
pub(super) struct Timers {
    clocks: [OnceCell<RefCell<ClockTimers>>; 5],
    /// A bit for each of `CLOCKS` that has been used, since most loops use one or none.
    in_use: Cell<u8>,
}

impl Timers {
    #[inline]
    fn of(&self, clock: Clock) -> RefMut<'_, ClockTimers> {
        self.clocks[clock as usize].get_or_init(|| self.begin_using(clock)).borrow_mut()
    }

    #[cold]
    fn begin_using(&self, clock: Clock) -> RefCell<ClockTimers> {
        let bit = CLOCKS.iter().position(|&known| known == clock).map_or(0, |at| 1 << at);
        self.in_use.set(self.in_use.get() | bit);
        RefCell::new(ClockTimers { wheel: Wheel::new(), fd: None, unarmed: false })
    }

    #[inline]
    pub(super) fn wheel(&self, clock: Clock) -> RefMut<'_, Wheel<Due>> {
        RefMut::map(self.of(clock), |timers| &mut timers.wheel)
    }

    #[inline]
    fn clocks_in_use(&self) -> impl Iterator<Item = Clock> {
        let mut left = self.in_use.get();
        std::iter::from_fn(move || {
            let clock = CLOCKS.get(left.trailing_zeros() as usize)?;
            left &= left - 1;
            Some(*clock)
        })
    }

    pub(super) fn len(&self) -> usize {
        self.clocks_in_use().map(|clock| self.wheel(clock).len()).sum()
    }

    pub(super) fn note_expiry(&self, clock: u32) {
        if let Some(timers) = self.clocks[clock as usize].get()
            && let Some(fd) = &mut timers.borrow_mut().fd
        {
            fd.armed = NEVER;
        }
    }

    fn time_to_next(&self, clock: Clock) -> Option<u64> {
        let deadline = self.wheel(clock).earliest_deadline();
        (deadline != NEVER).then(|| deadline.saturating_sub(micros_down(clock.now())))
    }
}

impl Reactor {
    /// Makes the clock's timerfd, if it has none yet. Paused time needs none.
    pub(super) fn open_clock(&self, clock: Clock) -> io::Result<()> {
        let mut timers = self.timers.of(clock);
        if timers.fd.is_none() && !clock::is_paused() {
            timers.fd = Some(TimerFd::new(self, clock, Token::Clock(clock as u32))?);
        }
        Ok(())
    }

    #[inline]
    pub(super) fn arm_clocks(&self) {
        for clock in self.timers.clocks_in_use() {
            let window = match clock::is_paused() {
                true => Window { earliest: NEVER, latest: NEVER },
                false => self.timers.wheel(clock).window(),
            };
            let opened = if window.earliest == NEVER { Ok(()) } else { self.open_clock(clock) };
            let armed = opened.and_then(|()| {
                self.timers.of(clock).fd.as_mut().map_or(Ok(()), |fd| fd.arm(window))
            });
            let was_unarmed = mem::replace(&mut self.timers.of(clock).unarmed, armed.is_err());
            if let (Err(error), false) = (armed, was_unarmed) {
                log::warn!("cannot arm a timer on {clock:?}, using the poll's timeout: {error}");
            }
        }
    }

    /// How long the poll may last on account of timers that the kernel does not know.
    #[inline]
    pub(super) fn sleep_limit(&self) -> Option<Duration> {
        let unarmed = self.timers.clocks_in_use().filter(|&clock| self.timers.of(clock).unarmed);
        let timers = unarmed.filter_map(|clock| self.timers.time_to_next(clock));
        timers.chain(self.watchdog_sleep_limit()).min().map(duration)
    }

    /// How far paused time must jump to reach a timer, if it may jump.
    #[inline]
    pub(super) fn paused_time_to_next_timer(&self) -> Option<u64> {
        if !clock::is_paused() {
            return None;
        }
        let next = self.timers.clocks_in_use().filter_map(|clock| self.timers.time_to_next(clock));
        next.min().filter(|&time| time == 0 || clock::may_jump())
    }

    #[inline]
    pub(super) fn expire_timers(&self) -> Outcome {
        let mut outcome = Outcome::Complete;
        for clock in self.timers.clocks_in_use() {
            while let Some(due) = self.pop_due(clock) {
                match due {
                    Due::Source(slot) => self.mark_pending(&self.node(slot).header),
                    Due::LimitEnd(slot) if self.end_limit(&self.node(slot)) => {
                        outcome = Outcome::LimitExpired;
                    }
                    Due::Wake(waker) => drop(self.guard(|| waker.wake())),
                    Due::LimitEnd(_) | Due::Woken => {}
                }
            }
        }
        outcome
    }

    #[inline]
    fn pop_due(&self, clock: Clock) -> Option<Due> {
        let mut wheel = self.timers.wheel(clock);
        let key = wheel.pop_due(self.last_look.time(clock))?;
        Some(match wheel.get_mut(key) {
            Due::Source(slot) => Due::Source(*slot),
            Due::LimitEnd(slot) => Due::LimitEnd(*slot),
            waker => mem::replace(waker, Due::Woken),
        })
    }
}

/// Timers that wake a future, at a fraction of the cost of a source.
impl Loop {
    pub(crate) fn open_clock(&self, clock: Clock) -> io::Result<()> {
        self.0.open_clock(clock)
    }

    #[inline]
    pub(crate) fn add_alarm(
        &self,
        clock: Clock,
        (deadline, accuracy): (u64, u64),
        waker: Waker,
    ) -> Key {
        let mut wheel = self.0.timers.wheel(clock);
        let key = wheel.insert(Due::Wake(waker));
        wheel.arm(key, deadline, accuracy);
        key
    }

    /// Gives `false` if the alarm has fired.
    pub(crate) fn move_alarm(
        &self,
        clock: Clock,
        key: Key,
        (deadline, accuracy): (u64, u64),
    ) -> bool {
        let mut wheel = self.0.timers.wheel(clock);
        matches!(wheel.get_mut(key), Due::Wake(_)) && {
            wheel.arm(key, deadline, accuracy);
            true
        }
    }

    /// Makes sure that the alarm has this waker. Gives `false` if it has fired.
    #[inline]
    pub(crate) fn renew_alarm(&self, clock: Clock, key: Key, waker: &Waker) -> bool {
        match self.0.timers.wheel(clock).get_mut(key) {
            Due::Wake(known) if known.will_wake(waker) => return true,
            Due::Wake(_) => {}
            _ => return false,
        }
        let waker = Due::Wake(waker.clone());
        let _dropped_after_the_borrow =
            mem::replace(self.0.timers.wheel(clock).get_mut(key), waker);
        true
    }

    /// Gives back the waker, unless the alarm has fired.
    #[inline]
    pub(crate) fn remove_alarm(&self, clock: Clock, key: Key) -> Option<Waker> {
        match self.0.timers.wheel(clock).remove(key) {
            Due::Wake(waker) => Some(waker),
            _ => None,
        }
    }
}
