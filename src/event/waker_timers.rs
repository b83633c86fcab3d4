//! Timers that wake a future, at a fraction of the cost of a source.

use std::task::Waker;
use std::{io, mem};

use super::clock::Clock;
use super::event_loop::Loop;
use super::reactor::Reactor;
use super::timers::Due;
use crate::wheel::{Key, Wheel};

/// Wakes `first`, and the next few wakers that are due. Among many tasks each wake misses the cache,
/// and the processor overlaps those misses only if little else lies between them.
#[inline(never)]
pub(super) fn wake_in_a_batch(reactor: &Reactor, clock: Clock, first: Waker) {
    let (mut wheel, now) = (reactor.timers.wheel(clock), reactor.last_poll.time(clock));
    let mut batch = [const { None }; 32];
    batch[0] = Some(first);
    for place in &mut batch[1..] {
        let is_waker = |wheel: &mut Wheel<Due>, key| matches!(wheel.get_mut(key), Due::Wake(_));
        let Some(key) = wheel.pop_due_if(now, is_waker) else { break };
        if let Due::Wake(waker) = mem::replace(wheel.get_mut(key), Due::Woken) {
            *place = Some(waker);
        }
    }
    drop(wheel);
    for waker in batch.iter_mut().map_while(Option::take) {
        reactor.progress.catch_panic(|| waker.wake());
    }
}

impl Loop {
    pub(crate) fn open_clock(&self, clock: Clock) -> io::Result<()> {
        self.0.timers.open(clock)
    }

    #[inline]
    pub(crate) fn add_waker_timer(
        &self,
        clock: Clock,
        (deadline, accuracy): (u64, u64),
        waker: Waker,
    ) -> Key {
        self.0.scheduler.wake_sleeper();
        let mut wheel = self.0.timers.wheel(clock);
        let key = wheel.insert(Due::Wake(waker));
        wheel.arm(key, deadline, accuracy);
        key
    }

    /// Gives `false` if the timer has fired.
    pub(crate) fn move_waker_timer(
        &self,
        clock: Clock,
        key: Key,
        (deadline, accuracy): (u64, u64),
    ) -> bool {
        self.0.scheduler.wake_sleeper();
        let mut wheel = self.0.timers.wheel(clock);
        matches!(wheel.get_mut(key), Due::Wake(_)) && {
            wheel.arm(key, deadline, accuracy);
            true
        }
    }

    /// Makes sure that the timer has this waker. Gives `false` if it has fired.
    #[inline]
    pub(crate) fn renew_waker_timer(&self, clock: Clock, key: Key, waker: &Waker) -> bool {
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

    /// Gives back the waker, unless the timer has fired.
    #[inline]
    pub(crate) fn remove_waker_timer(&self, clock: Clock, key: Key) -> Option<Waker> {
        match self.0.timers.wheel(clock).remove(key) {
            Due::Wake(waker) => Some(waker),
            _ => None,
        }
    }
}

/// The wheels' part in `task::tidy`.
impl Loop {
    #[inline]
    pub(crate) fn has_spare_memory(&self) -> bool {
        let timers = &self.0.timers;
        timers.clocks_in_use().any(|clock| timers.wheel(clock).has_spare_memory())
    }

    pub(crate) fn begin_period(&self) {
        let timers = &self.0.timers;
        timers.clocks_in_use().for_each(|clock| timers.wheel(clock).begin_period());
    }

    pub(crate) fn release_some(&self) -> bool {
        let timers = &self.0.timers;
        timers.clocks_in_use().any(|clock| timers.wheel(clock).release_some())
    }
}
