//! Each clock's wheel and timerfd.

use std::cell::{Cell, OnceCell, RefCell, RefMut};
use std::sync::Arc;
use std::task::Waker;
use std::{io, mem};

use super::clock::{self, Clock, micros_down};
use super::poller::{Poller, Token};
use super::timerfd::TimerFd;
use crate::wheel::{NEVER, Wheel, Window};

/// In the order in which their timers become pending.
const CLOCKS: [Clock; 5] = [
    Clock::Realtime,
    Clock::Boottime,
    Clock::RealtimeAlarm,
    Clock::BoottimeAlarm,
    Clock::Monotonic,
];

fn bit_of(clock: Clock) -> u8 {
    CLOCKS.iter().position(|&known| known == clock).map_or(0, |at| 1 << at)
}

#[inline]
fn clocks_in(mut bits: u8) -> impl Iterator<Item = Clock> {
    std::iter::from_fn(move || {
        let clock = CLOCKS.get(bits.trailing_zeros() as usize)?;
        bits &= bits - 1;
        Some(*clock)
    })
}

/// What happens when a timer is due.
pub(super) enum Due {
    /// The time source in this slot becomes pending.
    Source(u32),
    /// The rate limit of the source in this slot ends.
    LimitEnd(u32),
    Wake(Waker),
    /// It was `Wake`, and has fired. It keeps its key until its future learns of that and removes it.
    Woken,
}

struct ClockTimers {
    wheel: Wheel<Due>,
    fd: Option<TimerFd>,
}

pub(super) struct Timers {
    poller: Arc<Poller>,
    clocks: [OnceCell<RefCell<ClockTimers>>; 5],
    /// A bit for each of `CLOCKS` that has been used, since most loops use one or none.
    in_use: Cell<u8>,
    /// A bit for each whose timerfd the kernel refused to make or to arm. The poll's timeout stands in.
    unarmed: Cell<u8>,
}

impl Timers {
    pub(super) fn new(poller: Arc<Poller>) -> Self {
        Self { poller, clocks: Default::default(), in_use: Cell::new(0), unarmed: Cell::new(0) }
    }

    #[inline]
    fn of(&self, clock: Clock) -> RefMut<'_, ClockTimers> {
        self.clocks[clock as usize].get_or_init(|| self.begin_using(clock)).borrow_mut()
    }

    #[cold]
    fn begin_using(&self, clock: Clock) -> RefCell<ClockTimers> {
        self.in_use.set(self.in_use.get() | bit_of(clock));
        RefCell::new(ClockTimers { wheel: Wheel::new(), fd: None })
    }

    #[inline]
    pub(super) fn wheel(&self, clock: Clock) -> RefMut<'_, Wheel<Due>> {
        RefMut::map(self.of(clock), |timers| &mut timers.wheel)
    }

    #[inline]
    pub(super) fn clocks_in_use(&self) -> impl Iterator<Item = Clock> {
        clocks_in(self.in_use.get())
    }

    #[inline]
    pub(super) fn is_in_use(&self) -> bool {
        self.in_use.get() != 0
    }

    pub(super) fn len(&self) -> usize {
        self.clocks_in_use().map(|clock| self.wheel(clock).len()).sum()
    }

    pub(super) fn note_expiry(&self, clock: u32) {
        if let Some(timers) = self.clocks[clock as usize].get()
            && let Some(fd) = &mut timers.borrow_mut().fd
        {
            fd.note_expiry();
        }
    }

    fn time_to_next(&self, clock: Clock) -> Option<u64> {
        let deadline = self.wheel(clock).earliest_deadline();
        (deadline != NEVER).then(|| deadline.saturating_sub(micros_down(clock.now())))
    }

    /// Makes the clock's timerfd, if it has none yet. Paused time needs none.
    pub(super) fn open(&self, clock: Clock) -> io::Result<()> {
        let mut timers = self.of(clock);
        if timers.fd.is_none() && !clock::is_paused() {
            timers.fd = Some(TimerFd::new(&self.poller, clock, Token::Clock(clock as u32))?);
        }
        Ok(())
    }

    /// Arms each clock's timerfd. `on_refusal` hears when the kernel begins to refuse one.
    #[inline]
    pub(super) fn arm(&self, on_refusal: impl Fn(Clock, io::Error)) {
        let was_unarmed = self.unarmed.take();
        for clock in self.clocks_in_use() {
            let window = match clock::is_paused() {
                true => Window { earliest: NEVER, latest: NEVER },
                false => self.wheel(clock).window(),
            };
            let opened = if window.earliest == NEVER { Ok(()) } else { self.open(clock) };
            let armed = opened
                .and_then(|()| self.of(clock).fd.as_mut().map_or(Ok(()), |fd| fd.arm(window)));
            if let Err(error) = armed {
                self.unarmed.set(self.unarmed.get() | bit_of(clock));
                if was_unarmed & bit_of(clock) == 0 {
                    on_refusal(clock, error);
                }
            }
        }
    }

    /// The time to the next timer that the kernel has refused to arm.
    #[inline]
    pub(super) fn sleep_limit(&self) -> Option<u64> {
        if self.unarmed.get() == 0 {
            return None;
        }
        clocks_in(self.unarmed.get()).filter_map(|clock| self.time_to_next(clock)).min()
    }

    /// How far paused time must jump to reach a timer, if it may jump.
    #[inline]
    pub(super) fn paused_time_to_next(&self) -> Option<u64> {
        if !clock::is_paused() {
            return None;
        }
        let next = self.clocks_in_use().filter_map(|clock| self.time_to_next(clock));
        next.min().filter(|&time| time == 0 || clock::may_jump())
    }

    #[inline]
    pub(super) fn pop_due(&self, clock: Clock, now: u64) -> Option<Due> {
        let mut wheel = self.wheel(clock);
        let key = wheel.pop_due(now)?;
        Some(match wheel.get_mut(key) {
            Due::Source(slot) => Due::Source(*slot),
            Due::LimitEnd(slot) => Due::LimitEnd(*slot),
            waker => mem::replace(waker, Due::Woken),
        })
    }
}
