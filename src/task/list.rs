//! A first-in, first-out list through the tasks' headers.
#![allow(unsafe_code, reason = "the end of the list is a pointer that holds no reference")]

use std::cell::Cell;
use std::mem;
use std::ptr::NonNull;

use super::cell::TaskRef;

/// A task's place in a list.
#[derive(Default)]
pub(super) struct Link(Cell<Option<TaskRef>>);

#[derive(Default)]
pub(super) struct List {
    first: Link,
    /// The link of the last task, which the list keeps alive through `first`.
    last: Cell<Option<NonNull<Link>>>,
}

impl List {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.last.get().is_none()
    }

    /// Adds a task, unless it is in a list already.
    #[inline]
    pub(super) fn push(&self, task: &TaskRef) {
        if task.scheduled.replace(true) {
            return;
        }
        let end = match self.last.replace(Some(NonNull::from(&task.next))) {
            // SAFETY: that task is in this list, and tasks never move.
            Some(last) => unsafe { last.as_ref() },
            None => &self.first,
        };
        // The end of a list has no successor to drop.
        mem::forget(end.0.replace(Some(task.clone())));
    }

    #[inline]
    pub(super) fn pop(&self) -> Option<TaskRef> {
        let task = self.first.0.take()?;
        match task.next.0.take() {
            None => self.last.set(None),
            next => mem::forget(self.first.0.replace(next)),
        }
        task.scheduled.set(false);
        Some(task)
    }
}

impl Drop for List {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}
