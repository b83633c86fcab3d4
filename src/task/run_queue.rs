//! The tasks of one priority that wait for a poll. Each queue is a source of the loop.
#![allow(unsafe_code, reason = "every wake and spawn reads a `Cell` in place")]

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use super::cell::TaskRef;
use super::executor::Executor;
use super::id::Tag;
use super::list::List;
use crate::Priority;
use crate::event::kind::tasks::Tasks;
use crate::event::{RateLimit, Source};
use crate::sys::fork::Process;

/// Which tasks a queue is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Members {
    /// All of its priority but those below.
    Shared,
    /// sdev's own, which go before all others.
    Internal,
    /// One task, which is polled once in each dispatch.
    RateLimited(RateLimit),
}

/// Lives for as long as a task belongs to it. Its source keeps the executor alive meanwhile.
pub(super) struct RunQueue {
    /// Some may have finished since they joined it.
    pub(super) ready: List,
    /// The source is pending, or is running and will look at the list again.
    pub(super) is_triggered: Cell<bool>,
    pub(super) tag: Tag,
    pub(super) owner: Process,
    pub(super) priority: Priority,
    pub(super) members: Members,
    pub(super) source: OnceCell<Source<Tasks>>,
    pub(super) executor: Rc<Executor>,
}

impl RunQueue {
    /// Queues a task, and tells whether [`trigger`](Self::trigger) must follow.
    #[inline]
    #[must_use]
    pub(super) fn push(&self, task: &TaskRef) -> bool {
        self.ready.push(task);
        !self.is_triggered.get()
    }

    /// Makes the queue's source pending.
    #[inline(never)]
    pub(super) fn trigger(&self) {
        self.is_triggered.set(true);
        self.source.get().inspect(|source| self.executor.event_loop.trigger(source));
        self.executor.alert_outer_loop();
    }

    #[inline]
    pub(super) fn is_rate_limited(&self) -> bool {
        matches!(self.members, Members::RateLimited(_))
    }
}

/// A place for a reference to a queue, which can be used without counting another.
pub(super) struct QueueSlot(Cell<Option<Rc<RunQueue>>>);

impl QueueSlot {
    pub(super) const fn new() -> Self {
        Self(Cell::new(None))
    }

    /// `visit` must not use this slot.
    #[inline]
    pub(super) fn with<T>(&self, visit: impl FnOnce(&Rc<RunQueue>) -> T) -> Option<T> {
        let queue = self.0.take();
        let result = queue.as_ref().map(visit);
        // The slot is still empty. Forgetting that saves the hot path a test.
        std::mem::forget(self.0.replace(queue));
        result
    }

    /// [`RunQueue::push`], if there is a queue.
    #[inline]
    pub(super) fn push(&self, task: &TaskRef) -> bool {
        // SAFETY: pushing neither reaches a slot nor runs other code, so this one cannot change.
        unsafe { &*self.0.as_ptr() }.as_ref().is_some_and(|queue| queue.push(task))
    }

    #[inline]
    pub(super) fn get(&self) -> Option<Rc<RunQueue>> {
        // SAFETY: the slot cannot change during a clone.
        unsafe { &*self.0.as_ptr() }.clone()
    }

    #[inline]
    pub(super) fn replace(&self, queue: Option<Rc<RunQueue>>) -> Option<Rc<RunQueue>> {
        self.0.replace(queue)
    }
}
