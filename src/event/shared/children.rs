//! The children that a loop watches, and which of them the next scan must ask about.

use std::cell::{Cell, RefCell};

use crate::event::header::Header;
use crate::sorted_map::{SortedMap, SortedSet};

#[derive(Default)]
pub(in crate::event) struct Children {
    pids: RefCell<SortedSet<u64>>,
    /// The slots of the active sources that need a scan, by serial.
    scanned: RefCell<SortedMap<u64, u32>>,
    is_scan_due: Cell<bool>,
    /// The scan is for all of `scanned`, and not only for the serials in `due`.
    is_all_due: Cell<bool>,
    due: RefCell<SortedSet<u64>>,
}

impl Children {
    pub(in crate::event) fn is_watched(&self, pid: u32) -> bool {
        self.pids.borrow().contains_key(&pid.into())
    }

    pub(in crate::event) fn set_watched(&self, pid: u32, is_watched: bool) {
        match is_watched {
            true => self.pids.borrow_mut().insert(pid.into(), ()),
            false => self.pids.borrow_mut().remove(&pid.into()),
        };
    }

    /// Includes the source in scans for as long as it is active.
    pub(in crate::event) fn sync_scanned(&self, header: &Header) {
        if !header.is_active() {
            self.scanned.borrow_mut().remove(&header.serial);
        } else if self.scanned.borrow_mut().insert(header.serial, header.id.slot).is_none() {
            self.request_scan_of(header);
        }
    }

    pub(in crate::event) fn needs_sigchld(&self) -> bool {
        !self.scanned.borrow().is_empty()
    }

    /// After `SIGCHLD`, which may stand for any number of children.
    pub(in crate::event) fn request_scan(&self) {
        self.is_all_due.set(self.needs_sigchld());
        self.is_scan_due.set(self.needs_sigchld());
    }

    /// For a source that earlier scans have passed over.
    pub(in crate::event) fn request_scan_of(&self, header: &Header) {
        if self.scanned.borrow().contains_key(&header.serial) {
            self.due.borrow_mut().insert(header.serial, ());
            self.is_scan_due.set(true);
        }
    }

    #[inline]
    pub(in crate::event) fn is_scan_due(&self) -> bool {
        self.is_scan_due.get()
    }

    /// The slots of the sources to ask about.
    pub(in crate::event) fn take_due(&self) -> Vec<u32> {
        self.is_scan_due.set(false);
        let (scanned, due) = (self.scanned.borrow(), self.due.take());
        match self.is_all_due.take() {
            true => scanned.values().copied().collect(),
            false => due.iter().filter_map(|(serial, ())| scanned.get(serial)).copied().collect(),
        }
    }
}
