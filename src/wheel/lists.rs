//! Lists of keys with their times, kept in blocks.
//!
//! A linked list would miss the cache at every key. Here the keys lie side by side, and each knows
//! its *place*: a block and a position in it. To remove a key is only to forget its place, which leaves
//! a *stale* entry behind. Those go when they come to the front, or in a sweep.

use std::ops::Range;

use crate::memory::{Slots, truncate};
use crate::sys::{pages, prefetch};

/// The entries in a block, which is then 256 bytes.
const ROOM: usize = 20;
const NO_BLOCK: u32 = u32::MAX;
/// The place of a key that is in no list. It is zero, as a page that was given back reads.
const NOWHERE: u32 = 0;
/// A place keeps this many bits for the position in its block.
const POSITION_BITS: u32 = 5;

/// A list's number, which the caller chooses.
pub(super) type ListId = u32;

fn place(block: u32, position: usize) -> u32 {
    (block << POSITION_BITS) + position as u32 + 1
}

#[derive(Clone, Copy)]
struct Block {
    list: ListId,
    previous: u32,
    next: u32,
    /// The entries are those from `start` to `end`. There is at least one, though it may be stale.
    start: u8,
    end: u8,
    keys: [u32; ROOM],
    times: [u64; ROOM],
}

impl Block {
    fn positions(&self) -> Range<usize> {
        self.start.into()..self.end.into()
    }
}

#[derive(Clone, Copy)]
struct List {
    first: u32,
    last: u32,
    /// No time is earlier than the one before it.
    is_sorted: bool,
}

const EMPTY: List = List { first: NO_BLOCK, last: NO_BLOCK, is_sorted: true };

pub(super) struct Lists {
    lists: Vec<List>,
    pub(super) blocks: Blocks,
    /// By key.
    places: Vec<u32>,
    /// Stale ones included.
    entries: usize,
    next_to_sweep: usize,
}

/// Every block is in a list.
pub(super) struct Blocks(Slots<Block>);

impl Blocks {
    #[inline]
    fn get(&mut self, block: u32) -> &mut Block {
        self.0.get_mut(block as usize).expect("a list's blocks exist")
    }
}

impl Lists {
    pub(super) fn new() -> Self {
        let blocks = Blocks(Slots::new());
        Self { lists: Vec::new(), blocks, places: Vec::new(), entries: 0, next_to_sweep: 0 }
    }

    /// Makes sure that the lists below `end` exist.
    pub(super) fn add_lists(&mut self, end: usize) {
        self.lists.resize(self.lists.len().max(end), EMPTY);
    }

    /// How many entries there are, stale ones included.
    #[inline]
    pub(super) fn entries(&self) -> usize {
        self.entries
    }

    #[inline]
    pub(super) fn is_sorted(&self, list: ListId) -> bool {
        self.lists[list as usize].is_sorted
    }

    pub(super) fn has_one_block(&self, list: ListId) -> bool {
        let List { first, last, .. } = self.lists[list as usize];
        first == last
    }

    /// The time of a key that is in a list.
    pub(super) fn time_of(&self, key: u32) -> Option<u64> {
        let place = self.places.get(key as usize)?.checked_sub(1)? as usize;
        let block = self.blocks.0.get(place >> POSITION_BITS)?;
        Some(block.times[place % (1 << POSITION_BITS)])
    }

    /// Adds a key at the back of a list. If it was in any, that entry is now stale.
    #[inline]
    pub(super) fn push(&mut self, id: ListId, key: u32, time: u64) {
        if key as usize >= self.places.len() {
            self.add_places(key);
        }
        let list = &mut self.lists[id as usize];
        let block = match self.blocks.0.get_mut(list.last as usize) {
            Some(last) if usize::from(last.end) < ROOM => {
                list.is_sorted &= last.times[usize::from(last.end) - 1] <= time;
                last
            }
            _ => return self.push_in_a_new_block(id, key, time),
        };
        let position = usize::from(block.end);
        (block.keys[position], block.times[position], block.end) = (key, time, block.end + 1);
        self.places[key as usize] = place(list.last, position);
        self.entries += 1;
    }

    #[cold]
    fn add_places(&mut self, last_key: u32) {
        self.places.resize(last_key as usize + 1, NOWHERE);
    }

    #[inline(never)]
    fn push_in_a_new_block(&mut self, id: ListId, key: u32, time: u64) {
        let list = &mut self.lists[id as usize];
        let (previous, keys, times) = (list.last, [key; ROOM], [time; ROOM]);
        let block = Block { list: id, previous, next: NO_BLOCK, start: 0, end: 1, keys, times };
        let number = self.blocks.0.insert(block);
        assert!(number < 1 << (u32::BITS - POSITION_BITS), "a clock has too many timers");
        list.last = number as u32;
        match self.blocks.0.get_mut(previous as usize) {
            Some(previous) => {
                list.is_sorted &= previous.times[ROOM - 1] <= time;
                previous.next = list.last;
            }
            None => list.first = list.last,
        }
        self.places[key as usize] = place(list.last, 0);
        self.entries += 1;
    }

    /// Takes a key out of its list, if it is in one.
    #[inline]
    pub(super) fn forget(&mut self, key: u32) {
        if let Some(place) = self.places.get_mut(key as usize) {
            *place = NOWHERE;
        }
    }

    /// The first key of a list, with its time. This drops the stale entries before it.
    #[inline]
    pub(super) fn front(&mut self, list: ListId) -> Option<(u32, u64)> {
        loop {
            let number = self.lists[list as usize].first;
            let block = self.blocks.0.get_mut(number as usize)?;
            for position in block.positions() {
                let key = block.keys[position];
                if is_at(&self.places, key, place(number, position)) {
                    return Some((key, block.times[position]));
                }
                block.start += 1;
                self.entries -= 1;
            }
            self.remove_block(number);
        }
    }

    /// Gives the list's number if that leaves it empty.
    #[inline(never)]
    fn remove_block(&mut self, number: u32) -> Option<ListId> {
        let &mut Block { list: id, previous, next, .. } = self.blocks.get(number);
        self.blocks.0.remove(number as usize);
        let list = &mut self.lists[id as usize];
        match previous {
            NO_BLOCK => list.first = next,
            _ => self.blocks.get(previous).next = next,
        }
        match next {
            NO_BLOCK => list.last = previous,
            _ => self.blocks.get(next).previous = previous,
        }
        (list.first == NO_BLOCK).then(|| {
            *list = EMPTY;
            id
        })
    }

    /// Sorts a list of one block that has a key, keeping the order of equals, and visits its keys.
    pub(super) fn sort(&mut self, list: ListId, visit: impl Fn(u32)) {
        let list = &mut self.lists[list as usize];
        let (number, block) = (list.first, self.blocks.get(list.first));
        self.entries -= compact(number, block, &mut self.places);
        for next in block.positions() {
            let (key, time, mut position) = (block.keys[next], block.times[next], next);
            while position > 0 && block.times[position - 1] > time {
                block.keys[position] = block.keys[position - 1];
                block.times[position] = block.times[position - 1];
                position -= 1;
            }
            (block.keys[position], block.times[position]) = (key, time);
        }
        for position in block.positions() {
            self.places[block.keys[position] as usize] = place(number, position);
            visit(block.keys[position]);
        }
        list.is_sorted = true;
    }

    /// How many entries a list has, and the bits in which any of their times differs from `sample`.
    pub(super) fn survey(&self, list: ListId, sample: u64) -> (usize, u64) {
        let (mut next, mut count, mut bits) = (self.lists[list as usize].first, 0, 0);
        while let Some(block) = self.blocks.0.get(next as usize) {
            bits = block.times[block.positions()].iter().fold(bits, |bits, it| bits | it ^ sample);
            (next, count) = (block.next, count + block.positions().len());
        }
        (count, bits)
    }

    /// Empties a list, and pushes each of its keys, in order, onto the list that `choose` names.
    pub(super) fn spread(&mut self, list: ListId, mut choose: impl FnMut(u32, u64) -> ListId) {
        let mut number = std::mem::replace(&mut self.lists[list as usize], EMPTY).first;
        while let Some(&block) = self.blocks.0.get(number as usize) {
            let keys = &block.keys[block.positions()];
            keys.iter().filter_map(|&key| self.places.get(key as usize)).for_each(prefetch);
            for position in block.positions() {
                let (key, time) = (block.keys[position], block.times[position]);
                if is_at(&self.places, key, place(number, position)) {
                    self.push(choose(key, time), key, time);
                }
            }
            // Only now, or a key could be pushed to the very place of a stale entry of its own.
            self.blocks.0.remove(number as usize);
            self.entries -= keys.len();
            number = block.next;
        }
    }

    /// Drops the stale entries of the next block in turn. Gives its list if that is then empty.
    #[inline(never)]
    pub(super) fn sweep_a_block(&mut self) -> Option<ListId> {
        let blocks = &mut self.blocks;
        let number = blocks.0.key_from(self.next_to_sweep).or_else(|| blocks.0.key_from(0))?;
        self.next_to_sweep = number + 1;
        let (number, block) = (number as u32, blocks.get(number as u32));
        self.entries -= compact(number, block, &mut self.places);
        // What is left joins the block before it, or blocks would grow ever emptier.
        let block = *block;
        if let Some(previous) = blocks.0.get_mut(block.previous as usize)
            && usize::from(previous.end + block.end) <= ROOM
        {
            for (from, to) in block.positions().zip(previous.end.into()..) {
                (previous.keys[to], previous.times[to]) = (block.keys[from], block.times[from]);
                self.places[block.keys[from] as usize] = place(block.previous, to);
            }
            previous.end += block.end;
        } else if block.end != 0 {
            return None;
        }
        self.remove_block(number)
    }

    /// Gives back the memory of `keys`, and of all keys from `end` on. None of them is in a list.
    pub(super) fn release_keys(&mut self, keys: Range<usize>, end: usize) {
        let keys = keys.start..keys.end.min(self.places.len());
        pages::discard(self.places.get_mut(keys).unwrap_or_default());
        truncate(&mut self.places, end);
    }
}

/// The blocks' part in `task::tidy`.
impl Blocks {
    #[inline]
    pub(super) fn has_spare_memory(&self) -> bool {
        self.0.has_spare_memory()
    }

    pub(super) fn begin_period(&mut self) {
        self.0.begin_period();
    }

    pub(super) fn release_some(&mut self) -> bool {
        self.0.release_some().is_some()
    }
}

#[inline]
fn is_at(places: &[u32], key: u32, place: u32) -> bool {
    places.get(key as usize) == Some(&place)
}

/// Moves the entries that are not stale to the start of their block, and counts the others.
fn compact(number: u32, block: &mut Block, places: &mut [u32]) -> usize {
    let (before, mut kept) = (block.positions(), 0);
    for position in before.clone() {
        let (key, time) = (block.keys[position], block.times[position]);
        let Some(known) = places.get_mut(key as usize) else { continue };
        // Without a branch, since which entries are stale cannot be predicted.
        let is_live = *known == place(number, position);
        *known = std::hint::select_unpredictable(is_live, place(number, kept), *known);
        (block.keys[kept], block.times[kept]) = (key, time);
        kept += usize::from(is_live);
    }
    (block.start, block.end) = (0, kept as u8);
    before.len() - kept
}
