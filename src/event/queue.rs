//! Sources in the order they will run: by priority, then by stamp, which is a sequence number.
//!
//! Nearly every source arrives with the newest stamp, and at one of a few priorities. It is appended
//! to that priority's list in O(1). Any other goes into a tree, in O(log n).

use super::priority::Priority;
use crate::sorted_map::SortedSet;

/// Keeps adding and removing a list cheap, however many priorities a program has.
const MOST_LISTS: usize = 16;

const END: u32 = u32::MAX;
/// In `Link::previous`: the slot is in the tree, and in no list.
const IN_TREE: u32 = u32::MAX - 1;

#[derive(Clone, Copy)]
struct Link {
    stamp: u64,
    previous: u32,
    next: u32,
}

/// Slots of one priority, oldest stamp first. Never empty.
struct List {
    priority: Priority,
    first: u32,
    last: u32,
}

#[derive(Default)]
pub(super) struct Queue {
    /// The most urgent is last. There is a list whenever the queue holds anything, so the common
    /// questions need not touch the tree.
    lists: Vec<List>,
    /// By slot.
    links: Vec<Link>,
    tree: SortedSet<(Priority, u64, u32)>,
}

impl Queue {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.lists.is_empty()
    }

    #[inline]
    pub(super) fn first(&self) -> Option<u32> {
        let list = self.lists.last()?;
        Some(if self.tree.is_empty() { list.first } else { self.first_of_tree_and(list) })
    }

    #[cold]
    fn first_of_tree_and(&self, list: &List) -> u32 {
        let listed = (list.priority, self.links[list.first as usize].stamp, list.first);
        self.tree.first().map_or(listed, |&(first, ())| first.min(listed)).2
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, slot: u32, priority: Priority, stamp: u64) {
        let mut link = Link { stamp, previous: END, next: END };
        if self.links.len() <= slot as usize {
            self.links.resize(slot as usize + 1, link);
        }
        match self.find(priority) {
            Ok(at) if self.links[self.lists[at].last as usize].stamp < stamp => {
                link.previous = std::mem::replace(&mut self.lists[at].last, slot);
                self.links[link.previous as usize].next = slot;
            }
            Err(at) if self.lists.len() < MOST_LISTS => {
                self.lists.insert(at, List { priority, first: slot, last: slot });
            }
            _ => {
                link.previous = IN_TREE;
                self.insert_into_tree(slot, priority, stamp);
            }
        }
        self.links[slot as usize] = link;
    }

    #[cold]
    fn insert_into_tree(&mut self, slot: u32, priority: Priority, stamp: u64) {
        self.tree.insert((priority, stamp, slot), ());
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, slot: u32, priority: Priority) {
        let Link { stamp, previous, next } = self.links[slot as usize];
        if previous == IN_TREE {
            return self.remove_from_tree(slot, priority, stamp);
        }
        let at = self.find(priority).expect("a queued source is in the tree or in a list");
        if previous == END && next == END {
            // Mostly it is the last, and `pop` is much cheaper than `remove`.
            match at + 1 == self.lists.len() {
                true => drop(self.lists.pop()),
                false => drop(self.lists.remove(at)),
            }
            if !self.tree.is_empty() && self.lists.is_empty() {
                self.start_list_from_tree();
            }
            return;
        }
        match previous {
            END => self.lists[at].first = next,
            _ => self.links[previous as usize].next = next,
        }
        match next {
            END => self.lists[at].last = previous,
            _ => self.links[next as usize].previous = previous,
        }
    }

    #[cold]
    fn remove_from_tree(&mut self, slot: u32, priority: Priority, stamp: u64) {
        self.tree.remove(&(priority, stamp, slot));
    }

    #[cold]
    fn start_list_from_tree(&mut self) {
        if let Some(((priority, stamp, slot), ())) = self.tree.pop_first() {
            self.insert(slot, priority, stamp);
        }
    }

    pub(super) fn shrink_to(&mut self, slots: usize) {
        self.links.truncate(slots);
        self.links.shrink_to_fit();
    }

    #[inline(always)]
    fn find(&self, priority: Priority) -> Result<usize, usize> {
        match self.lists.last() {
            None => Err(0),
            Some(list) if list.priority == priority => Ok(self.lists.len() - 1),
            _ => self.lists.binary_search_by(|list| priority.cmp(&list.priority)),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_sorted_set() {
        for seed in 0..60 {
            let mut random = fastrand::Rng::with_seed(seed);
            let priorities = [1, 3, 100][seed as usize % 3];
            let (mut queue, mut model) = (Queue::default(), BTreeSet::new());
            let mut queued = [None; 64];
            for step in 1..3000 {
                let slot = queue.first().filter(|_| random.bool()).unwrap_or(random.u32(..64));
                if let Some((priority, stamp)) = queued[slot as usize].take() {
                    queue.remove(slot, priority);
                    model.remove(&(priority, stamp, slot));
                }
                let slot = random.u32(..64);
                if queued[slot as usize].is_none() {
                    let priority = Priority::new(random.i64(0..priorities));
                    let age = if random.bool() { 0 } else { random.u64(..step) };
                    let stamp = (step - age) * 64 + u64::from(slot);
                    queue.insert(slot, priority, stamp);
                    model.insert((priority, stamp, slot));
                    queued[slot as usize] = Some((priority, stamp));
                }
                assert_eq!(queue.first(), model.first().map(|first| first.2), "seed {seed}");
                assert_eq!(queue.is_empty(), model.is_empty());
                assert!(queue.lists.len() <= MOST_LISTS);
            }
        }
    }
}
