//! The timer wheel and the wake-up rule. Times go in and times come out, in microseconds;
//! nothing here reads a clock.

mod index;
#[cfg(test)]
mod tests;
mod wake_up;

use index::Index;
pub(crate) use wake_up::wake_up;

use crate::memory::Slots;

/// The time that never comes.
pub(crate) const NEVER: u64 = u64::MAX;

/// The accuracy of most timers: that of a source that chooses none, and of a long sleep.
pub(crate) const DEFAULT_ACCURACY: u64 = 250_000;

/// Bounds the memory that waiting changes take, and the time to apply them.
const MOST_CHANGES: usize = 512;

/// The place of a timer in its wheel, counted from one.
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
    /// What the indexes have yet to learn, oldest first. Most timeouts are cancelled before they
    /// leave it, and the cache misses of the others overlap when they are applied together.
    changes: Vec<Change>,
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
struct Change {
    key: Key,
    arms: bool,
    deadline: u64,
    accuracy: u64,
}

impl<T> Wheel<T> {
    pub(crate) fn new() -> Self {
        Self {
            timers: Slots::new(),
            changes: Vec::new(),
            by_deadline: Index::new(),
            by_window_end: Index::new(),
            omits_default_ends: true,
        }
    }

    /// Adds a timer that is not armed yet.
    #[inline]
    pub(crate) fn insert(&mut self, value: T) -> Key {
        Key(self.timers.insert(value) as u32 + 1)
    }

    #[inline]
    pub(crate) fn remove(&mut self, key: Key) -> T {
        self.disarm(key);
        self.timers.remove(key.0 as usize - 1).expect("a timer is removed once")
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, key: Key) -> &mut T {
        self.timers.get_mut(key.0 as usize - 1).expect("the timer has not been removed")
    }

    /// Arms a timer, or moves one that is armed.
    #[inline]
    pub(crate) fn arm(&mut self, key: Key, deadline: u64, accuracy: u64) {
        self.record(Change { key, arms: true, deadline, accuracy });
    }

    #[inline]
    pub(crate) fn disarm(&mut self, key: Key) {
        self.record(Change { key, arms: false, deadline: NEVER, accuracy: 0 });
    }

    pub(crate) fn is_armed(&mut self, key: Key) -> bool {
        self.flush();
        self.by_deadline.contains(key.0)
    }

    /// The number of timers, armed or not.
    pub(crate) fn len(&self) -> usize {
        self.timers.len()
    }

    #[inline]
    pub(crate) fn has_spare_memory(&self) -> bool {
        self.timers.has_spare_memory()
    }

    pub(crate) fn begin_period(&mut self) {
        self.timers.begin_period();
    }

    /// Gives back a piece of memory, if any has been unneeded since `begin_period`.
    pub(crate) fn release_some(&mut self) -> bool {
        self.flush();
        let Some(vacant) = self.timers.release_some() else { return false };
        for index in [&mut self.by_deadline, &mut self.by_window_end] {
            index.release(vacant.start + 1..vacant.end + 1, self.timers.end() + 1);
        }
        true
    }

    pub(crate) fn earliest_deadline(&mut self) -> u64 {
        self.flush();
        self.by_deadline.earliest().map_or(NEVER, |(_, time)| time)
    }

    pub(crate) fn window(&mut self) -> Window {
        let earliest = self.earliest_deadline();
        let mut latest = self.by_window_end.earliest().map_or(NEVER, |(_, time)| time);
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
        self.flush();
        let (key, deadline) = self.by_deadline.earliest()?;
        (deadline <= now && deadline != NEVER && wanted(self, Key(key))).then(|| {
            self.by_deadline.unset(key);
            self.by_window_end.unset(key);
            Key(key)
        })
    }

    #[inline]
    fn record(&mut self, change: Change) {
        let has_room = self.changes.len() < self.changes.capacity();
        match self.changes.last_mut() {
            Some(last) if last.key == change.key => *last = change,
            _ if has_room => self.changes.push(change),
            _ => self.record_when_full(change),
        }
    }

    #[cold]
    fn record_when_full(&mut self, change: Change) {
        if self.changes.len() >= MOST_CHANGES {
            self.apply_changes();
        }
        self.changes.push(change);
    }

    #[inline]
    fn flush(&mut self) {
        if !self.changes.is_empty() {
            self.apply_changes();
        }
    }

    #[inline(never)]
    fn apply_changes(&mut self) {
        let mut changes = std::mem::take(&mut self.changes);
        // Each timer remembers the place of its latest change, which is the only one that counts.
        for (&Change { key: Key(key), .. }, place) in changes.iter().zip(0..) {
            for index in [&mut self.by_deadline, &mut self.by_window_end] {
                index.make_room(key);
                index.unset(key);
            }
            *self.by_deadline.scratch(key) = place;
        }
        for (change, place) in changes.drain(..).zip(0..) {
            if change.arms && *self.by_deadline.scratch(change.key.0) == place {
                self.apply(change);
            }
        }
        self.changes = changes;
    }

    #[inline]
    fn apply(&mut self, Change { key: Key(key), deadline, accuracy, .. }: Change) {
        if accuracy > DEFAULT_ACCURACY && self.omits_default_ends {
            self.index_default_ends();
        }
        self.by_deadline.set(key, deadline);
        if accuracy != DEFAULT_ACCURACY || !self.omits_default_ends {
            self.by_window_end.set(key, deadline.saturating_add(accuracy));
        }
    }

    /// Happens at most once in a wheel's life.
    #[cold]
    fn index_default_ends(&mut self) {
        self.omits_default_ends = false;
        for (key, deadline) in self.by_deadline.entries() {
            if !self.by_window_end.contains(key) {
                self.by_window_end.set(key, deadline.saturating_add(DEFAULT_ACCURACY));
            }
        }
    }
}
