//! Wakers that are plain numbers, so that cloning and dropping them is free on any thread.
#![allow(unsafe_code, reason = "a waker is made from a raw vtable")]

use std::task::{RawWaker, RawWakerVTable, Waker};

use super::executor::Executor;
use super::inbox::{self, Tag};
use super::table;

const SLOT_BITS: u32 = 26;
const SERIAL_BITS: u32 = 22;
/// How many tasks one thread can hold.
pub(super) const SLOTS: usize = 1 << SLOT_BITS;

/// An executor's tag, a serial number that tells a slot's tenants apart, and the slot.
///
/// Tags and serials wrap. A waker that outlives its task by that long causes one needless poll.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct TaskId(u64);

impl TaskId {
    #[inline]
    pub(super) fn new(tag: Tag, serial: u32, slot: usize) -> Self {
        let serial = u64::from(serial % (1 << SERIAL_BITS));
        Self((u64::from(tag) << SERIAL_BITS | serial) << SLOT_BITS | slot as u64)
    }

    #[inline]
    pub(super) fn tag(self) -> Tag {
        (self.0 >> (SERIAL_BITS + SLOT_BITS)) as Tag
    }

    #[inline]
    pub(super) fn slot(self) -> usize {
        self.0 as usize % SLOTS
    }

    #[inline]
    pub(super) fn waker(self) -> Waker {
        // SAFETY: the vtable treats the data as a number and owns nothing, and `wake` finds the
        // task through a thread-local or a lock, so every function is sound on any thread.
        unsafe { Waker::new(std::ptr::without_provenance(self.0 as usize), &VTABLE) }
    }
}

static VTABLE: RawWakerVTable =
    RawWakerVTable::new(|data| RawWaker::new(data, &VTABLE), wake, wake, |_| ());

fn wake(data: *const ()) {
    let id = TaskId(data.addr() as u64);
    if !table::wake(id) {
        wake_elsewhere(id);
    }
}

#[cold]
fn wake_elsewhere(id: TaskId) {
    if Executor::existing().is_none_or(|here| here.home.tag() != id.tag()) {
        inbox::send_wake(id);
    }
}
