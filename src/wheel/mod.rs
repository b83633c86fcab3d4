//! The timer wheel and the wake-up rule. Times go in and times come out, in microseconds;
//! nothing here reads a clock.

mod index;
#[cfg(test)]
mod tests;
mod wake_up;

use index::Index;
use slab::Slab;
pub(crate) use wake_up::wake_up;

/// The time that never comes.
pub(crate) const NEVER: u64 = u64::MAX;

/// Bounds the memory that unfiled changes take, and the time to file them.
const MOST_CHANGES: usize = 512;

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
    timers: Slab<T>,
    /// What the indexes have yet to learn, oldest first. Most timeouts are cancelled before they
    /// leave it, and the cache misses of the others overlap when they are filed together.
    changes: Vec<Change>,
    by_deadline: Index,
    by_window_end: Index,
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
        let (by_deadline, by_window_end) = (Index::new(), Index::new());
        Self { timers: Slab::new(), changes: Vec::new(), by_deadline, by_window_end }
    }

    /// Adds a timer that is not armed yet.
    #[inline]
    pub(crate) fn insert(&mut self, value: T) -> Key {
        Key(self.timers.insert(value) as u32)
    }

    #[inline]
    pub(crate) fn remove(&mut self, key: Key) -> T {
        self.disarm(key);
        self.timers.remove(key.0 as usize)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, key: Key) -> &mut T {
        &mut self.timers[key.0 as usize]
    }

    /// Arms a timer, or moves one that is armed.
    #[inline]
    pub(crate) fn arm(&mut self, key: Key, deadline: u64, accuracy: u64) {
        self.note(Change { key, arms: true, deadline, accuracy });
    }

    #[inline]
    pub(crate) fn disarm(&mut self, key: Key) {
        self.note(Change { key, arms: false, deadline: NEVER, accuracy: 0 });
    }

    pub(crate) fn is_armed(&mut self, key: Key) -> bool {
        self.catch_up();
        self.by_deadline.contains(key.0)
    }

    /// The number of timers, armed or not.
    pub(crate) fn len(&self) -> usize {
        self.timers.len()
    }

    pub(crate) fn earliest_deadline(&mut self) -> u64 {
        self.catch_up();
        self.by_deadline.earliest().map_or(NEVER, |(_, time)| time)
    }

    pub(crate) fn window(&mut self) -> Window {
        Window {
            earliest: self.earliest_deadline(),
            latest: self.by_window_end.earliest().map_or(NEVER, |(_, time)| time),
        }
    }

    /// Disarms the next timer that is due: by deadline, then in the order they were armed.
    #[inline]
    pub(crate) fn pop_due(&mut self, now: u64) -> Option<Key> {
        self.catch_up();
        let (key, deadline) = self.by_deadline.earliest()?;
        (deadline <= now && deadline != NEVER).then(|| {
            self.by_deadline.unset(key);
            self.by_window_end.unset(key);
            Key(key)
        })
    }

    #[inline]
    fn note(&mut self, change: Change) {
        let has_room = self.changes.len() < self.changes.capacity();
        match self.changes.last_mut() {
            Some(last) if last.key == change.key => *last = change,
            _ if has_room => self.changes.push(change),
            _ => self.note_when_full(change),
        }
    }

    #[cold]
    fn note_when_full(&mut self, change: Change) {
        if self.changes.len() >= MOST_CHANGES {
            self.file_changes();
        }
        self.changes.push(change);
    }

    #[inline]
    fn catch_up(&mut self) {
        if !self.changes.is_empty() {
            self.file_changes();
        }
    }

    #[inline(never)]
    fn file_changes(&mut self) {
        let Self { changes, by_deadline, by_window_end, .. } = self;
        let keys = changes.iter().map(|change| change.key.0 as usize + 1).max().unwrap_or(0);
        by_deadline.make_room(keys);
        by_window_end.make_room(keys);
        // Each timer remembers the place of its latest change, which is the only one that counts.
        for (change, place) in changes.iter().zip(0..) {
            by_deadline.unset(change.key.0);
            by_window_end.unset(change.key.0);
            *by_deadline.scratch(change.key.0) = place;
        }
        for (Change { key: Key(key), arms, deadline, accuracy }, place) in
            changes.drain(..).zip(0..)
        {
            if arms && *by_deadline.scratch(key) == place {
                by_deadline.set(key, deadline);
                by_window_end.set(key, deadline.saturating_add(accuracy));
            }
        }
    }
}
