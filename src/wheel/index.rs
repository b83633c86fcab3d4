//! One hierarchical wheel: keys ordered by time, with the exact earliest on demand.
//!
//! A *level* has 64 slots and tells times apart by six of their bits. A slot holds a list of keys
//! in the order they were set, or a finer level. A classic wheel *cascades* a slot, which spreads its
//! list over a finer level, when the clock reaches it. This one does so when asked for the earliest
//! time, so it needs no current time and never asks for a wake-up. A key moves down at most eleven
//! times in its life. A list that is in order already, as timeouts of one length are, never cascades.

use slab::Slab;

use super::lists::{ListId, Lists};

const BITS: u32 = 6;
const SLOTS: usize = 1 << BITS;
/// The keys of a list of up to this length will soon be asked for.
const SHORT: usize = 128;
/// So few stale entries are not worth a sweep.
const FEW_STALE: usize = 64;

/// A level's number times 64, plus the position on that level. It is also the number of its list.
type Slot = ListId;
/// Level 0 is not a real level: it lends this slot, the top of the hierarchy.
const ROOT: Slot = 0;

struct Level {
    /// Any time on the level. All of them agree with it above the level's six bits.
    sample: u64,
    shift: u32,
    parent: Slot,
    /// A bit for each slot that has a finer level, or a list with entries, even if all are stale.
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

fn slot_at(level: usize, position: u32) -> Slot {
    (level * SLOTS) as Slot + position
}

pub(super) struct Index {
    pub(super) lists: Lists,
    levels: Slab<Level>,
    /// By slot: its finer level, if it has cascaded.
    finer: Vec<u32>,
    /// The earliest key with its time, if that is known.
    earliest: Option<(u32, u64)>,
}

impl Index {
    pub(super) fn new() -> Self {
        let mut index =
            Self { lists: Lists::new(), levels: Slab::new(), finer: Vec::new(), earliest: None };
        index.add_level(0, u64::MAX, ROOT);
        index
    }

    #[cfg(test)]
    pub(super) fn levels_in_use(&self) -> usize {
        self.levels.len() - 1
    }

    /// Adds a key, or moves it.
    pub(super) fn set(&mut self, key: u32, time: u64) {
        let slot = self.slot_for(time);
        self.levels[level_of(slot)].occupied |= bit_of(slot);
        self.lists.push(slot, key, time);
        match self.earliest {
            Some((_, earliest)) if time < earliest => self.earliest = Some((key, time)),
            Some((earliest, _)) if key == earliest => self.earliest = None,
            _ => {}
        }
    }

    #[inline]
    pub(super) fn unset(&mut self, key: u32) {
        self.lists.forget(key);
        self.earliest.take_if(|(earliest, _)| *earliest == key);
    }

    /// Sweeps a little if most entries must be stale, since there are only so many `keys`. A sweep
    /// looks at many entries and a change adds one, so one call for each change keeps up.
    #[inline]
    pub(super) fn limit_stale(&mut self, keys: usize) {
        if self.lists.entries() > 2 * keys + FEW_STALE
            && let Some(emptied) = self.lists.sweep_a_block()
        {
            self.vacate(emptied);
        }
    }

    /// The key with the earliest time, and that time. Of equals, the one that was set first.
    /// `is_near` hears of some keys that are soon to be the earliest.
    #[inline]
    pub(super) fn earliest(&mut self, is_near: &dyn Fn(u32)) -> Option<(u32, u64)> {
        if self.earliest.is_none() && self.lists.entries() != 0 {
            self.earliest = self.find_earliest(is_near);
        }
        self.earliest
    }

    #[inline]
    fn slot_for(&mut self, time: u64) -> Slot {
        let mut slot = ROOT;
        while let Some(mut level) = self.finer_level(slot) {
            if !self.levels[level].covers(time) {
                level = self.insert_level_above(level, time);
            }
            slot = slot_at(level, self.levels[level].position(time));
        }
        slot
    }

    #[inline(never)]
    fn find_earliest(&mut self, is_near: &dyn Fn(u32)) -> Option<(u32, u64)> {
        let mut slot = ROOT;
        loop {
            while let Some(level) = self.finer_level(slot) {
                slot = slot_at(level, self.levels[level].occupied.trailing_zeros());
            }
            match self.lists.front(slot) {
                Some(front) if self.lists.is_sorted(slot) => return Some(front),
                Some(_) if self.lists.has_one_block(slot) => self.lists.sort(slot, is_near),
                Some((_, sample)) => self.cascade(slot, sample, is_near),
                None => slot = self.vacate(slot)?,
            }
        }
    }

    /// Spreads a list over a new level, keeping its order. `sample` is the time of one of its keys.
    fn cascade(&mut self, slot: Slot, sample: u64, is_near: &dyn Fn(u32)) {
        let (length, differing) = self.lists.survey(slot, sample);
        let number = self.add_level(sample, differing, slot);
        self.attach(number, slot);
        let level = &mut self.levels[number];
        self.lists.spread(slot, |key, time| {
            if length <= SHORT {
                is_near(key);
            }
            level.occupied |= 1 << level.position(time);
            slot_at(number, level.position(time))
        });
    }

    /// Puts a level that is coarse enough for `time` between `finer` and its parent.
    #[cold]
    fn insert_level_above(&mut self, finer: usize, time: u64) -> usize {
        let Level { sample, parent, .. } = self.levels[finer];
        let level = self.add_level(sample, sample ^ time, parent);
        self.attach(level, parent);
        self.attach(finer, slot_at(level, self.levels[level].position(sample)));
        level
    }

    /// Makes a level for the highest six bits in which times differ.
    #[inline(never)]
    fn add_level(&mut self, sample: u64, differing: u64, parent: Slot) -> usize {
        let shift = differing.checked_ilog2().unwrap_or(0) / BITS * BITS;
        let level = self.levels.insert(Level { sample, shift, parent, occupied: 0, cascaded: 0 });
        let slots = self.finer.len().max((level + 1) * SLOTS);
        self.finer.resize(slots, 0);
        self.lists.add_lists(slots);
        level
    }

    fn attach(&mut self, level: usize, slot: Slot) {
        self.levels[level].parent = slot;
        self.finer[slot as usize] = level as u32;
        let parent = &mut self.levels[level_of(slot)];
        parent.occupied |= bit_of(slot);
        parent.cascaded |= bit_of(slot);
    }

    /// Marks a slot empty, and frees the levels that this leaves empty. Gives the slot of the finest
    /// level above it that is left.
    fn vacate(&mut self, mut slot: Slot) -> Option<Slot> {
        loop {
            let level = &mut self.levels[level_of(slot)];
            level.occupied &= !bit_of(slot);
            level.cascaded &= !bit_of(slot);
            if slot == ROOT {
                return None;
            }
            if level.occupied != 0 {
                return Some(level.parent);
            }
            slot = self.levels.remove(level_of(slot)).parent;
        }
    }

    #[inline]
    fn finer_level(&self, slot: Slot) -> Option<usize> {
        (self.levels[level_of(slot)].cascaded & bit_of(slot) != 0)
            .then(|| self.finer[slot as usize] as usize)
    }
}
