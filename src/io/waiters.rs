//! The wakers of everyone who waits for one thing.
//!
//! A `poll` method does not learn that its caller has given up, so wakers cannot be removed one by
//! one. They are swept instead, whenever their number has doubled. Nothing else wakes them unasked.

use std::mem;
use std::task::Waker;

use crate::Priority;
use crate::sorted_map::{SortedMap, SortedSet};
use crate::task::{current_priority, waker};

/// How many may gather before the first sweep.
const FIRST_SWEEP: usize = 32;

#[derive(Debug, Default)]
pub(crate) struct Waiters {
    /// The usual, only waiter, which needs no allocation.
    first: Option<Waker>,
    queue: Option<Box<Queue>>,
}

/// Tells wakers apart as `will_wake` does, but can be sorted.
type WakerId = (usize, usize);

fn id(waker: &Waker) -> WakerId {
    (waker.data().addr(), std::ptr::from_ref(waker.vtable()).addr())
}

#[derive(Debug, Default)]
struct Queue {
    /// By priority, and then by a sequence number that counts arrivals.
    wakers: SortedMap<(Priority, u64), Waker>,
    ids: SortedSet<WakerId>,
    arrivals: u64,
    /// Those with a lower sequence number were there when the last round began.
    round: u64,
    sweep_at: usize,
    returns: Returns,
}

/// Estimates how many of the wakers that a sweep wakes still wait, and so come back. If the next
/// sweep left no room for them, their return would set it off, and that would never end.
#[derive(Debug, Default)]
struct Returns {
    room: usize,
    sweeps: u64,
    /// One waker from some sweeps, with the count of arrivals at which its batch began. Slot n is
    /// refilled every 2^(n+1) sweeps, so there are few, and yet one outlasts any delay.
    samples: Vec<Option<(Waker, u64)>>,
}

impl Waiters {
    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none() && self.queued() == 0
    }

    /// How many wait besides the first.
    #[inline]
    pub(super) fn queued(&self) -> usize {
        self.queue.as_ref().map_or(0, |queue| queue.wakers.len())
    }

    /// Adds a waker. Wake the result once no lock is held.
    #[inline]
    pub(crate) fn add(&mut self, waker: &Waker) -> Option<Vec<Waker>> {
        match &self.first {
            None if self.queue.is_none() => self.first = Some(waker.clone()),
            Some(first) if first.will_wake(waker) => {}
            _ => return self.queue.get_or_insert_default().add(waker),
        }
        None
    }

    /// Wakes everyone.
    #[inline]
    pub(crate) fn wake(self) {
        if let Some(first) = self.first {
            first.wake();
        }
        if let Some(queue) = self.queue {
            queue.wake();
        }
    }

    /// Begins a round, in which each who waits now is due one turn. Gives the first waiter, whose
    /// priority is not known, to be woken in any case.
    pub(super) fn begin_round(&mut self) -> Self {
        if let Some(queue) = &mut self.queue {
            queue.round = queue.arrivals;
        }
        Self { first: self.first.take(), queue: None }
    }

    /// Whether someone has had to wait since the round began.
    pub(super) fn has_new_arrivals(&self) -> bool {
        self.queue.as_ref().is_some_and(|queue| queue.arrivals != queue.round)
    }

    /// Takes the most urgent of those whose turn is due, and among equals the longest waiting.
    pub(super) fn take_next(&mut self) -> Option<(Priority, Waker)> {
        let queue = self.queue.as_mut()?;
        let mut key = queue.wakers.first()?.0;
        while key.1 >= queue.round {
            key = queue.wakers.first_from(&(key.0, u64::MAX))?.0;
        }
        let waker = queue.wakers.remove(&key)?;
        queue.ids.remove(&id(&waker));
        Some((key.0, waker))
    }
}

impl Queue {
    #[cold]
    fn add(&mut self, waker: &Waker) -> Option<Vec<Waker>> {
        // A clone may have another vtable than its original, so only clones are compared.
        let waker = waker.clone();
        if self.ids.contains_key(&id(&waker)) {
            return None;
        }
        if self.returns.recognise(&waker, self.arrivals) {
            self.sweep_at = self.sweep_at.max(self.wakers.len() + self.returns.room);
        }
        let swept = (self.wakers.len() >= self.sweep_at.max(FIRST_SWEEP)).then(|| self.sweep());
        self.ids.insert(id(&waker), ());
        self.wakers.insert((current_priority(), self.arrivals), waker);
        self.arrivals += 1;
        swept
    }

    /// Forgets this thread's tasks that have finished. Of any other waker there is only one way to
    /// learn whether it still waits, so those are given to be woken.
    fn sweep(&mut self) -> Vec<Waker> {
        let mut unknown = Vec::new();
        for (key, waker) in mem::take(&mut self.wakers).into_entries() {
            match waker::is_finished(&waker) {
                Some(false) => _ = self.wakers.insert(key, waker),
                is_finished => {
                    self.ids.remove(&id(&waker));
                    if is_finished.is_none() {
                        unknown.push(waker);
                    }
                }
            }
        }
        self.returns.sample(&mut unknown, self.arrivals);
        self.sweep_at = 2 * self.wakers.len() + self.returns.room;
        unknown
    }

    #[cold]
    fn wake(self) {
        self.wakers.into_entries().for_each(|(_, waker)| waker.wake());
    }
}

impl Returns {
    /// Keeps one of `swept`. The sample that makes way joins them, to be dropped outside the lock.
    fn sample(&mut self, swept: &mut Vec<Waker>, arrivals: u64) {
        self.room -= self.room / 4;
        let Some(newest) = swept.last().cloned() else { return };
        self.sweeps += 1;
        let slot = self.sweeps.trailing_zeros() as usize;
        self.samples.resize(self.samples.len().max(slot + 1), None);
        let earlier = self.samples[slot].replace((newest, arrivals - swept.len() as u64));
        swept.extend(earlier.map(|(waker, _)| waker));
    }

    /// If `waker` is a sample, all who arrived since its batch did may come back as well.
    fn recognise(&mut self, waker: &Waker, arrivals: u64) -> bool {
        let is_it = |(sample, _): &mut (Waker, u64)| id(sample) == id(waker);
        let found = self.samples.iter_mut().find_map(|sample| sample.take_if(is_it));
        found.map(|(_, since)| self.room = self.room.max(2 * (arrivals - since) as usize)).is_some()
    }
}
