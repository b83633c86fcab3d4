//! The numbers by which any thread can name an executor or a task.

use std::num::NonZeroU64;

const SLOT_BITS: u32 = 26;
const GENERATION_BITS: u32 = 22;
/// How many tasks one thread can hold.
pub(super) const SLOTS: usize = 1 << SLOT_BITS;

/// Names an executor. It is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ExecutorId(pub(super) NonZeroU64);

/// The part of an [`ExecutorId`] that fits in a waker. No two living executors share one.
pub(super) type Tag = u16;

impl ExecutorId {
    #[inline]
    pub(super) fn tag(self) -> Tag {
        self.0.get() as Tag
    }
}

/// An executor's tag, a slot in its table, and a generation that tells the slot's tasks apart.
///
/// Tags and generations wrap. A waker that outlives its task by that long causes one needless poll.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct TaskId(pub(super) u64);

impl TaskId {
    #[inline]
    pub(super) fn new(tag: Tag, generation: u32, slot: usize) -> Self {
        let generation = u64::from(generation % (1 << GENERATION_BITS));
        Self((u64::from(tag) << GENERATION_BITS | generation) << SLOT_BITS | slot as u64)
    }

    #[inline]
    pub(super) fn tag(self) -> Tag {
        (self.0 >> (GENERATION_BITS + SLOT_BITS)) as Tag
    }

    #[inline]
    pub(super) fn slot(self) -> usize {
        self.0 as usize % SLOTS
    }
}
