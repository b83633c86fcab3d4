//! One hierarchical wheel: keys ordered by time, with the exact earliest on demand.
//!
//! A *level* has 64 slots and tells times apart by six of their bits. A slot holds a list of keys
//! in the order they were set, or a finer level. A classic wheel *cascades* a slot, which spreads its
//! list over a finer level, when the clock reaches it. This one does so when asked for the earliest
//! time, so it needs no current time and never asks for a wake-up. A key moves down at most eleven
//! times in its life.

use std::ops::Range;

use slab::Slab;

use crate::memory::truncate;
use crate::sys::pages::{self, AnyBytes};

const BITS: u32 = 6;
const SLOTS: usize = 1 << BITS;
/// The longest list that is searched rather tha cascaded.
const SEARCHED: usize = 8;

/// Set in a link that points at a slot, as both ends of a list do.
const IS_SLOT: u32 = 1 << 31;
/// No key. It is zero because the links in a page that was given back read as zeros.
const UNLINKED: u32 = 0;

/// A level's number times 64, plus the position on that level.
type Slot = u32;
/// Level 0 is not a real level: it lends this slot, the top of the hierarchy.
const ROOT: Slot = 0;

#[derive(Clone, Copy)]
struct Link {
    time: u64,
    previous: u32,
    next: u32,
}

#[allow(unsafe_code, reason = "the pages of unused links are given back")]
// SAFETY: it holds only integers.
unsafe impl AnyBytes for Link {}

/// Meaningful only while the slot is occupied. In a cascaded slot `first` is the finer level.
#[derive(Clone, Copy, Default)]
struct Ends {
    first: u32,
    last: u32,
}

struct Level {
    /// Any time on the level. All of them agree with it above the level's six bits.
    sample: u64,
    shift: u32,
    parent: Slot,
    occupied: u64,
    cascaded: u64,
}

impl Level {
    fn covers(&self, time: u64) -> bool {
        (time ^ self.sample) >> self.shift >> BITS == 0
    }

    fn position(&self, time: u64) -> u32 {
        (time >> self.shift) as u32 % SLOTS as u32
    }
}

fn level_of(slot: Slot) -> usize {
    slot as usize / SLOTS
}

fn bit_of(slot: Slot) -> u64 {
    1 << (slot as usize % SLOTS)
}

pub(super) struct Index {
    links: Vec<Link>,
    levels: Slab<Level>,
    slots: Vec<Ends>,
    /// The earliest key, or `UNLINKED` if that is not known.
    earliest: u32,
}

impl Index {
    pub(super) fn new() -> Self {
        let mut index =
            Self { links: Vec::new(), levels: Slab::new(), slots: Vec::new(), earliest: UNLINKED };
        index.add_level(0, u64::MAX, ROOT);
        index
    }

    #[inline]
    pub(super) fn make_room(&mut self, key: u32) {
        if key as usize >= self.links.len() {
            assert!(key < IS_SLOT, "a loop holds at most 2^31 timers on a clock");
            let unlinked = Link { time: 0, previous: UNLINKED, next: UNLINKED };
            self.links.resize(key as usize + 1, unlinked);
        }
    }

    /// Gives back the memory of `keys`, and of all keys from `end` on. None of them is in the index.
    pub(super) fn release(&mut self, keys: Range<usize>, end: usize) {
        let keys = keys.start..keys.end.min(self.links.len());
        pages::discard(self.links.get_mut(keys).unwrap_or_default());
        truncate(&mut self.links, end);
    }

    /// The keys with their times, in no order.
    pub(super) fn entries(&self) -> impl Iterator<Item = (u32, u64)> {
        let linked = (0..).zip(&self.links).filter(|(_, link)| link.previous != UNLINKED);
        linked.map(|(key, link)| (key, link.time))
    }

    #[cfg(test)]
    pub(super) fn levels_in_use(&self) -> usize {
        self.levels.len() - 1
    }

    pub(super) fn contains(&self, key: u32) -> bool {
        self.links.get(key as usize).is_some_and(|link| link.previous != UNLINKED)
    }

    /// A number that the caller may keep with a key while it is not in the index.
    #[inline]
    pub(super) fn scratch(&mut self, key: u32) -> &mut u32 {
        &mut self.links[key as usize].next
    }

    /// Adds a key that is not in the index.
    #[inline]
    pub(super) fn set(&mut self, key: u32, time: u64) {
        self.links[key as usize].time = time;
        let slot = self.slot_for(time);
        self.append(slot, key);
        if self.earliest != UNLINKED && time < self.links[self.earliest as usize].time {
            self.earliest = key;
        }
    }

    #[inline]
    pub(super) fn unset(&mut self, key: u32) {
        // An empty index need not fetch the link.
        if !self.is_occupied(ROOT) {
            return;
        }
        let link = &mut self.links[key as usize];
        let (previous, next) = (link.previous, link.next);
        if previous == UNLINKED {
            return;
        }
        link.previous = UNLINKED;
        if self.earliest == key {
            self.earliest = UNLINKED;
        }
        if previous & next & IS_SLOT != 0 {
            return self.vacate(previous & !IS_SLOT);
        }
        match previous & IS_SLOT {
            0 => self.links[previous as usize].next = next,
            _ => self.slots[(previous & !IS_SLOT) as usize].first = next,
        }
        match next & IS_SLOT {
            0 => self.links[next as usize].previous = previous,
            _ => self.slots[(next & !IS_SLOT) as usize].last = previous,
        }
    }

    /// The key with the earliest time, and that time. Of equals, the one that was set first.
    #[inline]
    pub(super) fn earliest(&mut self) -> Option<(u32, u64)> {
        if self.earliest == UNLINKED {
            if !self.is_occupied(ROOT) {
                return None;
            }
            self.earliest = self.find_earliest();
        }
        Some((self.earliest, self.links[self.earliest as usize].time))
    }

    #[inline]
    fn slot_for(&mut self, time: u64) -> Slot {
        let mut slot = ROOT;
        while let Some(mut level) = self.finer_level(slot) {
            if !self.levels[level].covers(time) {
                level = self.insert_level_above(level, time);
            }
            slot = self.slot_on(level, time);
        }
        slot
    }

    fn find_earliest(&mut self) -> u32 {
        let mut slot = ROOT;
        loop {
            if let Some(level) = self.finer_level(slot) {
                slot = (level * SLOTS) as Slot + self.levels[level].occupied.trailing_zeros();
            } else if let Some(key) = self.search(slot) {
                return key;
            } else {
                self.cascade(slot);
            }
        }
    }

    /// The earliest key of a list, unless it takes too long to find.
    fn search(&self, slot: Slot) -> Option<u32> {
        if self.levels[level_of(slot)].shift == 0 {
            return Some(self.slots[slot as usize].first);
        }
        let mut keys = self.list(slot);
        let (earliest, _) = keys.by_ref().take(SEARCHED).min_by_key(|&(_, time)| time)?;
        keys.next().is_none().then_some(earliest)
    }

    fn list(&self, slot: Slot) -> impl Iterator<Item = (u32, u64)> {
        let mut next = self.slots[slot as usize].first;
        std::iter::from_fn(move || {
            // A link to a slot lies beyond the last key.
            let link = self.links.get(next as usize)?;
            Some((std::mem::replace(&mut next, link.next), link.time))
        })
    }

    /// Spreads a list over a new level, keeping its order.
    fn cascade(&mut self, slot: Slot) {
        let mut key = self.slots[slot as usize].first;
        let sample = self.links[key as usize].time;
        let differing = self.bits_differing_from(sample, slot);
        let level = self.add_level(sample, differing, slot);
        self.attach(level, slot);
        while key & IS_SLOT == 0 {
            let Link { time, next, .. } = self.links[key as usize];
            self.append(self.slot_on(level, time), key);
            key = next;
        }
    }

    /// The bits in which any time in a list differs from `sample`. Each link of a long list misses the
    /// cache, so it is walked from both ends at once, which takes half as long.
    fn bits_differing_from(&self, sample: u64, slot: Slot) -> u64 {
        let (Ends { mut first, mut last }, mut bits) = (self.slots[slot as usize], 0);
        loop {
            let (front, back) = (self.links[first as usize], self.links[last as usize]);
            bits |= (front.time ^ sample) | (back.time ^ sample);
            if first == last || front.next == last {
                return bits;
            }
            (first, last) = (front.next, back.previous);
        }
    }

    /// Puts a level that is coarse enough for `time` between `finer` and its parent.
    #[cold]
    fn insert_level_above(&mut self, finer: usize, time: u64) -> usize {
        let Level { sample, parent, .. } = self.levels[finer];
        let level = self.add_level(sample, sample ^ time, parent);
        self.attach(level, parent);
        self.attach(finer, self.slot_on(level, sample));
        level
    }

    /// Makes a level for the highest six bits in which times differ.
    fn add_level(&mut self, sample: u64, differing: u64, parent: Slot) -> usize {
        let shift = differing.checked_ilog2().unwrap_or(0) / BITS * BITS;
        let level = self.levels.insert(Level { sample, shift, parent, occupied: 0, cascaded: 0 });
        if self.slots.len() == level * SLOTS {
            self.slots.extend([Ends::default(); SLOTS]);
        }
        level
    }

    fn attach(&mut self, level: usize, slot: Slot) {
        self.levels[level].parent = slot;
        self.slots[slot as usize].first = level as u32;
        let parent = &mut self.levels[level_of(slot)];
        parent.occupied |= bit_of(slot);
        parent.cascaded |= bit_of(slot);
    }

    #[inline(always)]
    fn append(&mut self, slot: Slot, key: u32) {
        let level = &mut self.levels[level_of(slot)];
        let ends = &mut self.slots[slot as usize];
        let previous = if level.occupied & bit_of(slot) == 0 {
            level.occupied |= bit_of(slot);
            ends.first = key;
            slot | IS_SLOT
        } else {
            self.links[ends.last as usize].next = key;
            ends.last
        };
        ends.last = key;
        let link = &mut self.links[key as usize];
        (link.previous, link.next) = (previous, slot | IS_SLOT);
    }

    /// Marks a slot empty, and frees the levels that this leaves empty.
    #[inline]
    fn vacate(&mut self, mut slot: Slot) {
        loop {
            let level = &mut self.levels[level_of(slot)];
            level.occupied &= !bit_of(slot);
            level.cascaded &= !bit_of(slot);
            if level.occupied != 0 || level_of(slot) == 0 {
                return;
            }
            slot = self.levels.remove(level_of(slot)).parent;
        }
    }

    fn slot_on(&self, level: usize, time: u64) -> Slot {
        (level * SLOTS) as Slot + self.levels[level].position(time)
    }

    #[inline]
    fn is_occupied(&self, slot: Slot) -> bool {
        self.levels[level_of(slot)].occupied & bit_of(slot) != 0
    }

    fn finer_level(&self, slot: Slot) -> Option<usize> {
        (self.levels[level_of(slot)].cascaded & bit_of(slot) != 0)
            .then(|| self.slots[slot as usize].first as usize)
    }
}
