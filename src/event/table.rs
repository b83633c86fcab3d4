//! Values in numbered slots. Unlike a slab, it reuses the lowest free slot first, and so shrinks
//! again after a burst.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A table of this capacity is not worth shrinking.
const SMALL: usize = 256;

pub(super) struct Table<T> {
    /// The last one is occupied.
    slots: Vec<Option<T>>,
    /// The free slots. It may also hold some that have since been cut off the end.
    free: BinaryHeap<Reverse<u32>>,
    len: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { slots: Vec::new(), free: BinaryHeap::new(), len: 0 }
    }
}

impl<T> Table<T> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn get(&self, slot: u32) -> Option<&T> {
        self.slots.get(slot as usize)?.as_ref()
    }

    pub(super) fn get_mut(&mut self, slot: u32) -> Option<&mut T> {
        self.slots.get_mut(slot as usize)?.as_mut()
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().flatten()
    }

    pub(super) fn into_values(self) -> impl Iterator<Item = T> {
        self.slots.into_iter().flatten()
    }

    /// The slot that the next `insert` fills.
    pub(super) fn vacant_slot(&self) -> u32 {
        let end = self.slots.len() as u32;
        self.free.peek().map_or(end, |&Reverse(lowest)| lowest.min(end))
    }

    pub(super) fn insert(&mut self, value: T) {
        let slot = self.vacant_slot();
        self.len += 1;
        if let Some(free) = self.slots.get_mut(slot as usize) {
            *free = Some(value);
            self.free.pop();
        } else {
            self.slots.push(Some(value));
            self.free.clear();
        }
    }

    /// If this gives memory back, it tells how many slots are left. That takes a fall to a quarter,
    /// so the cost of growing again is spread over as many insertions.
    pub(super) fn remove(&mut self, slot: u32) -> Option<usize> {
        self.slots[slot as usize] = None;
        self.len -= 1;
        self.free.push(Reverse(slot));
        while let Some(None) = self.slots.last() {
            self.slots.pop();
        }
        let end = self.slots.len();
        (self.slots.capacity() > SMALL.max(4 * end)).then(|| {
            self.slots.shrink_to(2 * end);
            self.free.retain(|&Reverse(free)| (free as usize) < end);
            self.free.shrink_to_fit();
            end
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_fills_the_lowest_slot_and_shrinks_in_few_steps_whatever_the_order() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut table = Table::default();
        table.insert(0);
        for order in 0..3 {
            let mut slots: Vec<u32> = (1..10_000).collect();
            for &slot in &slots {
                assert_eq!(table.vacant_slot(), slot);
                table.insert(slot);
            }
            match order {
                0 => random.shuffle(&mut slots),
                1 => slots.reverse(),
                _ => {}
            }
            let shrunk = slots.into_iter().filter_map(|slot| table.remove(slot)).count();
            assert!((1..10).contains(&shrunk), "{shrunk}");
            assert!(table.slots.capacity() <= SMALL && table.free.capacity() <= 2 * SMALL);
            assert_eq!((table.len(), table.get(0)), (1, Some(&0)));
        }

        let mut model = BTreeSet::from([0]);
        for _ in 0..10_000 {
            let slot = random.u32(..12);
            if model.remove(&slot) {
                table.remove(slot);
            } else {
                let lowest = (0..).find(|slot| !model.contains(slot)).unwrap();
                assert_eq!(table.vacant_slot(), lowest);
                table.insert(lowest);
                model.insert(lowest);
            }
            assert!(table.values().eq(&model));
        }
    }
}
