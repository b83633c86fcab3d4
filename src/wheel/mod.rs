//! The timer wheel and the wake-up rule. Times go in and times come out, in microseconds;
//! nothing here reads a clock.

mod index;
mod lists;
#[cfg(test)]
mod tests;
mod wake_up;

use index::Index;
pub(crate) use wake_up::wake_up;

use crate::memory::Slots;
use crate::sys::prefetch;

/// The time that never comes.
pub(crate) const NEVER: u64 = u64::MAX;

/// The accuracy of most timers: that of a source that chooses none, and of a long sleep.
pub(crate) const DEFAULT_ACCURACY: u64 = 250_000;

/// How many armings the indexes learn of at once, at most.
const BATCH: usize = 64;

/// The place of a timer in its wheel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Key(u32);

/// The span in which to wake: from the earliest deadline to the earliest end of a window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Window {
    pub(crate) earliest: u64,
    pub(crate) latest: u64,
}

/// The timers of one clock, each carrying a `T`.
pub(crate) struct Wheel<T> {
    timers: Slots<T>,
    /// The timer that was armed last, until the indexes learn of it. So a timeout that is cancelled
    /// before the next is made never reaches them.
    newest: Option<Arming>,
    /// Earlier armings that the indexes have yet to learn of, oldest first. Putting that off keeps
    /// `arm` so short that the processor overlaps the cache misses of several callers.
    batch: Vec<Arming>,
    by_deadline: Index,
    by_window_end: Index,
    /// Whether timers of the default accuracy are left out of `by_window_end`, which halves their
    /// cost. `window` then takes the earliest deadline plus the default accuracy as one more end.
    /// That is exact if the earliest timer has the default accuracy, and harmless if it is more
    /// accurate, since its own end comes first. If it were less accurate, the loop would wake too
    /// soon. So the first such timer turns this off for good.
    omits_default_ends: bool,
}

#[derive(Clone, Copy)]
struct Arming {
    key: Key,
    deadline: u64,
    accuracy: u64,
}

impl<T> Wheel<T> {
    pub(crate) fn new() -> Self {
        Self {
            timers: Slots::new(),
            newest: None,
            batch: Vec::new(),
            by_deadline: Index::new(),
            by_window_end: Index::new(),
            omits_default_ends: true,
        }
    }

    /// Adds a timer that is not armed yet.
    #[inline]
    pub(crate) fn insert(&mut self, value: T) -> Key {
        Key(self.timers.insert(value) as u32)
    }

    #[inline]
    pub(crate) fn remove(&mut self, key: Key) -> T {
        self.disarm(key);
        self.limit_stale();
        self.timers.remove(key.0 as usize).expect("a timer is removed once")
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, key: Key) -> &mut T {
        self.timers.get_mut(key.0 as usize).expect("the timer has not been removed")
    }

    /// Arms a timer, or moves one that is armed.
    #[inline]
    pub(crate) fn arm(&mut self, key: Key, deadline: u64, accuracy: u64) {
        if let Some(before) = self.newest.filter(|before| before.key != key) {
            self.batch.push(before);
            if self.batch.len() == BATCH {
                self.index_batch();
            }
        }
        self.newest = Some(Arming { key, deadline, accuracy });
    }

    #[inline]
    pub(crate) fn disarm(&mut self, key: Key) {
        // The batch may hold this key, and would arm it again.
        if !self.batch.is_empty() {
            self.index_batch();
        }
        self.newest.take_if(|newest| newest.key == key);
        self.by_deadline.unset(key.0);
        self.by_window_end.unset(key.0);
    }

    pub(crate) fn is_armed(&mut self, key: Key) -> bool {
        self.flush();
        self.by_deadline.lists.time_of(key.0).is_some()
    }

    /// The number of timers, armed or not.
    pub(crate) fn len(&self) -> usize {
        self.timers.len()
    }

    #[inline]
    pub(crate) fn has_spare_memory(&self) -> bool {
        self.timers.has_spare_memory()
            || self.by_deadline.lists.blocks.has_spare_memory()
            || self.by_window_end.lists.blocks.has_spare_memory()
    }

    pub(crate) fn begin_period(&mut self) {
        self.timers.begin_period();
        self.by_deadline.lists.blocks.begin_period();
        self.by_window_end.lists.blocks.begin_period();
    }

    /// Gives back a piece of memory, if any has been unneeded since `begin_period`.
    pub(crate) fn release_some(&mut self) -> bool {
        let lists = [&mut self.by_deadline.lists, &mut self.by_window_end.lists];
        let Some(vacant) = self.timers.release_some() else {
            return lists.into_iter().any(|lists| lists.blocks.release_some());
        };
        lists.into_iter().for_each(|lists| lists.release_keys(vacant.clone(), self.timers.end()));
        true
    }

    #[inline]
    fn earliest(&mut self) -> Option<(u32, u64)> {
        self.flush();
        // Among many timers each misses the cache, and this lets those misses overlap.
        self.by_deadline
            .earliest(&|key| self.timers.get(key as usize).into_iter().for_each(prefetch))
    }

    pub(crate) fn earliest_deadline(&mut self) -> u64 {
        self.earliest().map_or(NEVER, |(_, time)| time)
    }

    pub(crate) fn window(&mut self) -> Window {
        let earliest = self.earliest_deadline();
        let mut latest = self.by_window_end.earliest(&|_| ()).map_or(NEVER, |(_, time)| time);
        if self.omits_default_ends {
            latest = latest.min(earliest.saturating_add(DEFAULT_ACCURACY));
        }
        Window { earliest, latest }
    }

    /// Disarms the next timer that is due: by deadline, then in the order they were armed.
    #[inline]
    pub(crate) fn pop_due(&mut self, now: u64) -> Option<Key> {
        self.pop_due_if(now, |_, _| true)
    }

    /// [`pop_due`](Self::pop_due) that leaves the next timer alone unless it is `wanted`.
    #[inline]
    pub(crate) fn pop_due_if(
        &mut self,
        now: u64,
        wanted: impl FnOnce(&mut Self, Key) -> bool,
    ) -> Option<Key> {
        let (key, deadline) = self.earliest()?;
        (deadline <= now && deadline != NEVER && wanted(self, Key(key))).then(|| {
            self.disarm(Key(key));
            Key(key)
        })
    }

    /// Brings the indexes up to date. Without a `newest` there is no batch either.
    #[inline]
    fn flush(&mut self) {
        if let Some(newest) = self.newest {
            self.newest = None;
            self.batch.push(newest);
            self.index_batch();
        }
    }

    #[inline(never)]
    fn index_batch(&mut self) {
        for position in 0..self.batch.len() {
            self.index(self.batch[position]);
        }
        self.batch.clear();
    }

    #[inline]
    fn index(&mut self, Arming { key: Key(key), deadline, accuracy }: Arming) {
        if accuracy > DEFAULT_ACCURACY && self.omits_default_ends {
            self.index_default_ends();
        }
        self.by_deadline.set(key, deadline);
        match accuracy == DEFAULT_ACCURACY && self.omits_default_ends {
            true => self.by_window_end.unset(key),
            false => self.by_window_end.set(key, deadline.saturating_add(accuracy)),
        }
        self.limit_stale();
    }

    #[inline]
    fn limit_stale(&mut self) {
        self.by_deadline.limit_stale(self.timers.len());
        self.by_window_end.limit_stale(self.timers.len());
    }

    /// Happens at most once in a wheel's life.
    #[cold]
    fn index_default_ends(&mut self) {
        self.omits_default_ends = false;
        for key in 0..self.timers.end() as u32 {
            if let Some(deadline) = self.by_deadline.lists.time_of(key)
                && self.by_window_end.lists.time_of(key).is_none()
            {
                self.by_window_end.set(key, deadline.saturating_add(DEFAULT_ACCURACY));
            }
        }
    }
}
