//! The changes that have been read from the kernel, and not received yet.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::path::{Path, PathBuf};

use super::Change;

#[derive(Default)]
pub(super) struct Unread {
    /// Each with its serial number. `None` stands for an overflow.
    queue: VecDeque<(u64, Option<Change>)>,
    last_serial: u64,
    /// The paths whose changes are void, up to which serial number. Searching the queue on each
    /// removal would take quadratic time.
    discarded: HashMap<PathBuf, u64>,
}

impl Unread {
    pub(super) fn len(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn push(&mut self, change: Option<Change>) {
        self.last_serial += 1;
        self.queue.push_back((self.last_serial, change));
    }

    pub(super) fn take(&mut self) -> Option<io::Result<Change>> {
        let change = loop {
            match self.queue.pop_front()? {
                entry if is_void(&self.discarded, &entry) => {}
                (_, change) => break change,
            }
        };
        let lost = "file changes were lost: the kernel's inotify queue overflowed";
        Some(change.ok_or_else(|| io::Error::new(io::ErrorKind::QuotaExceeded, lost)))
    }

    /// Voids the changes so far of the watched path `path`.
    pub(super) fn discard(&mut self, path: &Path) {
        if !self.queue.is_empty() {
            self.discarded.insert(path.to_owned(), self.last_serial);
        }
        if self.discarded.len() >= self.queue.len() {
            let discarded = std::mem::take(&mut self.discarded);
            self.queue.retain(|entry| !is_void(&discarded, entry));
        }
    }
}

fn is_void(discarded: &HashMap<PathBuf, u64>, (serial, change): &(u64, Option<Change>)) -> bool {
    let last_void = change.as_ref().and_then(|change| discarded.get(change.watched()));
    last_void.is_some_and(|last| serial <= last)
}
