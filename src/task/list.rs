//! A first-in, first-out list through the tasks' headers.
#![allow(unsafe_code, reason = "links backwards are pointers that hold no reference")]

use std::cell::Cell;
use std::mem;
use std::ptr::NonNull;

use super::cell::TaskRef;

/// A task's place in a list. Both ends are `None` outside one.
#[derive(Default)]
pub(super) struct Link {
    next: Cell<Option<TaskRef>>,
    /// The link of the task before it, whose `next` is this task.
    previous: Cell<Option<NonNull<Link>>>,
}

#[derive(Default)]
pub(super) struct List {
    first: Cell<Option<TaskRef>>,
    /// The link of the last task, which the list keeps alive through `first`.
    last: Cell<Option<NonNull<Link>>>,
}

impl List {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.last.get().is_none()
    }

    /// Whether a task that is in this list or none is the next to be popped.
    #[inline]
    pub(super) fn is_first(&self, task: &TaskRef) -> bool {
        task.scheduled.get() && task.link.previous.get().is_none()
    }

    /// Adds a task, unless it is in a list already.
    #[inline]
    pub(super) fn push(&self, task: &TaskRef) {
        if task.scheduled.replace(true) {
            return;
        }
        let last = self.last.replace(Some(NonNull::from(&task.link)));
        task.link.previous.set(last);
        // SAFETY: that task is in this list, and tasks never move.
        let end = last.map_or(&self.first, |last| &unsafe { last.as_ref() }.next);
        // The end of a list has no successor to drop.
        mem::forget(end.replace(Some(task.clone())));
    }

    #[inline]
    pub(super) fn pop(&self) -> Option<TaskRef> {
        let task = self.first.take()?;
        match task.link.next.take() {
            None => self.last.set(None),
            Some(next) => {
                next.link.previous.set(None);
                next.prefetch_future();
                mem::forget(self.first.replace(Some(next)));
            }
        }
        task.scheduled.set(false);
        Some(task)
    }

    /// Takes out a task that is in this list.
    pub(super) fn remove(&self, task: &TaskRef) {
        let Some(previous) = task.link.previous.get() else {
            return assert!(self.pop().as_ref() == Some(task), "the task is not in this list");
        };
        let next = task.link.next.take();
        if let Some(next) = &next {
            next.link.previous.set(Some(previous));
        } else {
            let is_ours = self.last.get() == Some(NonNull::from(&task.link));
            assert!(is_ours, "the task is not in this list");
            self.last.set(Some(previous));
        }
        task.link.previous.set(None);
        task.scheduled.set(false);
        // SAFETY: that task is in a list, which keeps it alive, and tasks never move.
        unsafe { previous.as_ref() }.next.set(next);
    }
}

impl Drop for List {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}
