//! A table of values by small numbers, which can give back the parts that it does not use.
//!
//! A slab keeps its free list in the vacant slots, so it needs them all for as long as one high key
//! is taken. Here a bitmap says which are taken, and a new value gets the lowest key that is not.
#![allow(unsafe_code, reason = "a vacant slot holds no value, so that its page can be given back")]

use std::mem::MaybeUninit;
use std::ops::Range;

use super::spares::Spares;
use crate::sys::pages;

/// The slots in a word of the bitmap, and the most words in a group.
const BITS: usize = 64;
/// Giving back more than this at once would be a pause that an urgent task notices.
const MOST_GROUP_BYTES: usize = 128 * 1024;
const FULL: u64 = u64::MAX;

pub(crate) struct Slots<T> {
    /// `BITS` for each word of `taken`. A value is initialised if its bit there is set.
    values: Vec<MaybeUninit<T>>,
    taken: Vec<u64>,
    groups: Vec<Group>,
    /// All words before this one are full.
    next_word: usize,
    len: usize,
    spares: Spares<1>,
}

#[derive(Default)]
struct Group {
    /// A bit for each word that has room, and for some that have filled up since.
    may_have_room: u64,
    /// A bit for each word that is not empty.
    in_use: u64,
    is_resident: bool,
}

fn bit(index: usize) -> u64 {
    1 << (index % BITS)
}

/// Shortens a vector, and frees the room beyond. An allocator may copy what is left to do so, and a
/// large vector therefore keeps its room until three quarters of that are unused.
pub(crate) fn truncate<T>(items: &mut Vec<T>, len: usize) {
    const QUICK_TO_COPY: usize = 256 * 1024;
    let gets_shorter = len < items.len();
    items.truncate(len);
    if gets_shorter && (len < items.capacity() / 4 || len * size_of::<T>() <= QUICK_TO_COPY) {
        items.shrink_to_fit();
    }
}

impl<T> Slots<T> {
    /// The words in a group.
    const WORDS: usize = match MOST_GROUP_BYTES.checked_div(BITS * size_of::<T>()) {
        Some(0) => 1,
        Some(words @ ..BITS) => words,
        _ => BITS,
    };
    /// Memory goes back by groups of this many slots.
    pub(super) const GROUP: usize = Self::WORDS * BITS;

    pub(crate) const fn new() -> Self {
        Self {
            values: Vec::new(),
            taken: Vec::new(),
            groups: Vec::new(),
            next_word: 0,
            len: 0,
            spares: Spares::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Every key is below this.
    pub(crate) fn end(&self) -> usize {
        self.values.len()
    }

    #[inline]
    fn contains(&self, key: usize) -> bool {
        self.taken.get(key / BITS).is_some_and(|word| word & bit(key) != 0)
    }

    #[inline]
    pub(crate) fn get(&self, key: usize) -> Option<&T> {
        // SAFETY: each bit of `taken` has a slot.
        let slot = self.contains(key).then(|| unsafe { self.values.get_unchecked(key) })?;
        // SAFETY: its bit is set.
        Some(unsafe { slot.assume_init_ref() })
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, key: usize) -> Option<&mut T> {
        // SAFETY: each bit of `taken` has a slot.
        let slot = self.contains(key).then(|| unsafe { self.values.get_unchecked_mut(key) })?;
        // SAFETY: its bit is set.
        Some(unsafe { slot.assume_init_mut() })
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &T> {
        (0..self.end()).filter_map(|key| self.get(key))
    }

    /// The lowest key from `start` on that is taken.
    pub(crate) fn key_from(&self, start: usize) -> Option<usize> {
        let (mut word, mut wanted) = (start / BITS, FULL << (start % BITS));
        while self.taken.get(word)? & wanted == 0 {
            (word, wanted) = (word + 1, FULL);
        }
        Some(word * BITS + (self.taken[word] & wanted).trailing_zeros() as usize)
    }

    /// The key that `insert` gives next.
    pub(crate) fn next_key(&mut self) -> usize {
        match self.first_word_with_room() {
            Some(word) => word * BITS + self.taken[word].trailing_ones() as usize,
            None => self.end(),
        }
    }

    #[inline]
    pub(crate) fn insert(&mut self, value: T) -> usize {
        let word = match self.taken.get_mut(self.next_word) {
            Some(word) if !matches!(*word, 0 | FULL) => word,
            _ => {
                self.open_next_word();
                &mut self.taken[self.next_word]
            }
        };
        // Adding one carries into the lowest bit that is clear.
        let carried = *word + 1;
        let key = self.next_word * BITS + carried.trailing_zeros() as usize;
        *word |= carried;
        // SAFETY: the word was not full, so this is one of its slots.
        unsafe { self.values.get_unchecked_mut(key) }.write(value);
        self.len += 1;
        key
    }

    /// Moves `next_word` to the first word with room, and counts that as in use.
    #[cold]
    fn open_next_word(&mut self) {
        let word = self.first_word_with_room().unwrap_or_else(|| self.add_word());
        let group = &mut self.groups[word / Self::WORDS];
        if group.in_use == 0 && std::mem::replace(&mut group.is_resident, true) {
            self.spares.reuse();
        }
        group.in_use |= bit(word % Self::WORDS);
        self.next_word = word;
    }

    fn first_word_with_room(&mut self) -> Option<usize> {
        for (index, group) in self.groups.iter_mut().enumerate().skip(self.next_word / Self::WORDS)
        {
            while group.may_have_room != 0 {
                let word = index * Self::WORDS + group.may_have_room.trailing_zeros() as usize;
                if self.taken[word] != FULL {
                    return Some(word);
                }
                group.may_have_room &= !bit(word % Self::WORDS);
            }
        }
        None
    }

    #[inline(never)]
    fn add_word(&mut self) -> usize {
        let word = self.taken.len();
        self.values.resize_with((word + 1) * BITS, MaybeUninit::uninit);
        self.groups.resize_with(word / Self::WORDS + 1, Group::default);
        self.groups[word / Self::WORDS].may_have_room |= bit(word % Self::WORDS);
        self.taken.push(0);
        word
    }

    #[inline]
    pub(crate) fn remove(&mut self, key: usize) -> Option<T> {
        let word = self.taken.get_mut(key / BITS).filter(|word| **word & bit(key) != 0)?;
        let was_full = *word == FULL;
        *word ^= bit(key);
        if was_full || *word == 0 {
            self.note_room(key / BITS);
        }
        self.len -= 1;
        // SAFETY: each bit of `taken` has a slot.
        let slot = unsafe { self.values.get_unchecked(key) };
        // SAFETY: its bit was set, and no longer is.
        Some(unsafe { slot.assume_init_read() })
    }

    #[cold]
    fn note_room(&mut self, word: usize) {
        let group = &mut self.groups[word / Self::WORDS];
        group.may_have_room |= bit(word % Self::WORDS);
        self.next_word = self.next_word.min(word);
        if self.taken[word] == 0 {
            group.in_use &= !bit(word % Self::WORDS);
            if group.in_use == 0 {
                self.spares.add();
            }
        }
    }

    #[inline]
    pub(crate) fn has_spare_memory(&self) -> bool {
        self.spares.are_too_many()
    }

    pub(crate) fn begin_period(&mut self) {
        self.spares.begin_period();
    }

    /// Gives back the highest empty group, if one has been unneeded since `begin_period`. The keys
    /// that it returns are all vacant, for those who keep something else by the same keys.
    pub(crate) fn release_some(&mut self) -> Option<Range<usize>> {
        self.spares.take_unneeded().then_some(())?;
        let index = self.groups.iter().rposition(|it| it.is_resident && it.in_use == 0)?;
        self.groups[index].is_resident = false;
        // With the neighbours that are gone, or the pages that straddle two groups would stay.
        let is_gone = |index| self.groups.get(index).is_some_and(|it: &Group| !it.is_resident);
        let first = index - usize::from(index > 0 && is_gone(index - 1));
        let last = index + usize::from(is_gone(index + 1));
        let keys = first * Self::GROUP..self.end().min((last + 1) * Self::GROUP);
        pages::discard(&mut self.values[keys.clone()]);

        let groups = self.groups.iter().rposition(|it| it.is_resident).map_or(0, |last| last + 1);
        truncate(&mut self.taken, groups * Self::WORDS);
        truncate(&mut self.values, groups * Self::GROUP);
        truncate(&mut self.groups, groups);
        Some(keys)
    }
}

impl<T> Default for Slots<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Drop for Slots<T> {
    fn drop(&mut self) {
        (0..self.end()).for_each(|key| drop(self.remove(key)));
    }
}
