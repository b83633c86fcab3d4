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
    by_deadline: Index,
    by_window_end: Index,
}

impl<T> Wheel<T> {
    pub(crate) fn new() -> Self {
        Self { timers: Slab::new(), by_deadline: Index::new(), by_window_end: Index::new() }
    }

    /// Adds a timer that is not armed yet.
    #[inline]
    pub(crate) fn insert(&mut self, value: T) -> Key {
        let key = self.timers.insert(value);
        self.by_deadline.make_room(key);
        self.by_window_end.make_room(key);
        Key(key as u32)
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
        self.by_deadline.set(key.0, deadline);
        self.by_window_end.set(key.0, deadline.saturating_add(accuracy));
    }

    #[inline]
    pub(crate) fn disarm(&mut self, key: Key) {
        self.by_deadline.unset(key.0);
        self.by_window_end.unset(key.0);
    }

    pub(crate) fn is_armed(&self, key: Key) -> bool {
        self.by_deadline.contains(key.0)
    }

    /// The number of timers, armed or not.
    pub(crate) fn len(&self) -> usize {
        self.timers.len()
    }

    pub(crate) fn earliest_deadline(&mut self) -> u64 {
        self.by_deadline.earliest().map_or(NEVER, |(_, time)| time)
    }

    pub(crate) fn window(&mut self) -> Window {
        Window {
            earliest: self.earliest_deadline(),
            latest: self.by_window_end.earliest().map_or(NEVER, |(_, time)| time),
        }
    }

    /// Disarms the next timer that is due: by deadline, then in the order they were armed.
    pub(crate) fn pop_due(&mut self, now: u64) -> Option<Key> {
        let (key, deadline) = self.by_deadline.earliest()?;
        (deadline <= now && deadline != NEVER).then(|| {
            self.disarm(Key(key));
            Key(key)
        })
    }
}
