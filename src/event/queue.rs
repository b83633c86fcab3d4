//! Sources in the order they will run: by priority, then by stamp.

use super::Priority;

const END: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Link {
    stamp: u64,
    previous: u32,
    next: u32,
}

/// A list of the queued slots of one priority. Never empty.
struct Level {
    priority: Priority,
    first: u32,
    last: u32,
}

#[derive(Default)]
pub(super) struct Queue {
    /// The most urgent is last.
    levels: Vec<Level>,
    links: Vec<Link>,
}

impl Queue {
    #[inline]
    pub(super) fn first(&self) -> Option<u32> {
        self.levels.last().map(|level| level.first)
    }

    /// O(1) for a fresh stamp. A source that returns with an old one is walked to its place.
    #[inline]
    pub(super) fn insert(&mut self, slot: u32, priority: Priority, stamp: u64) {
        let mut link = Link { stamp, previous: END, next: END };
        if self.links.len() <= slot as usize {
            self.links.resize(slot as usize + 1, link);
        }
        match self.find(priority) {
            Err(at) => self.levels.insert(at, Level { priority, first: slot, last: slot }),
            Ok(at) => {
                let level = &mut self.levels[at];
                link.previous = level.last;
                while link.previous != END && self.links[link.previous as usize].stamp > stamp {
                    if self.links[level.first as usize].stamp > stamp {
                        (link.previous, link.next) = (END, level.first);
                    } else {
                        link.next = link.previous;
                        link.previous = self.links[link.previous as usize].previous;
                    }
                }
                self.join(at, link.previous, slot);
                self.join(at, slot, link.next);
            }
        }
        self.links[slot as usize] = link;
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: u32, priority: Priority) {
        let Link { previous, next, .. } = self.links[slot as usize];
        let at = self.find(priority).expect("a queued source has a level");
        if previous == END && next == END {
            self.levels.remove(at);
        } else {
            self.join(at, previous, next);
        }
    }

    #[inline]
    fn join(&mut self, level: usize, left: u32, right: u32) {
        match left {
            END => self.levels[level].first = right,
            _ => self.links[left as usize].next = right,
        }
        match right {
            END => self.levels[level].last = left,
            _ => self.links[right as usize].previous = left,
        }
    }

    #[inline]
    fn find(&self, priority: Priority) -> Result<usize, usize> {
        match self.levels.last() {
            Some(level) if level.priority == priority => Ok(self.levels.len() - 1),
            _ => self.levels.binary_search_by(|level| priority.cmp(&level.priority)),
        }
    }
}
