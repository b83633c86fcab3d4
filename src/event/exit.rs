//! The request that a loop exit, and the futures that wait for one.
//!
//! One default loop may serve several `block_on`s or runtimes in a row. Each of them is a *run*.

use std::cell::{Cell, RefCell};
use std::task::Waker;

use slab::Slab;

#[derive(Default)]
pub(super) struct ExitRequest {
    code: Cell<Option<i32>>,
    /// While set, a request is only recorded, and the loop goes on as before.
    is_suspended: Cell<bool>,
    /// The request was made in a run that has ended.
    is_left_behind: Cell<bool>,
    /// The loop requests its own exit once it is idle.
    pub(super) on_idle: Cell<bool>,
    wakers: RefCell<Slab<Waker>>,
}

impl ExitRequest {
    #[inline]
    pub(super) fn code(&self) -> Option<i32> {
        self.code.get()
    }

    /// Whether exit sources are to run now, and no others.
    #[inline]
    pub(super) fn is_in_force(&self) -> bool {
        self.code.get().is_some() && !self.is_suspended.get()
    }

    pub(super) fn make(&self, code: i32) {
        self.is_left_behind.set(false);
        if self.code.replace(Some(code)).is_some() {
            return;
        }
        let take = |(_, waker): (_, &mut Waker)| std::mem::replace(waker, Waker::noop().clone());
        let wakers: Vec<_> = self.wakers.borrow_mut().iter_mut().map(take).collect();
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Keeps any request from coming into force until the guard is dropped. `block_on` and the orderly
    /// shutdown need that, since their tasks must go on after a request.
    pub(super) fn suspend(&self) -> Suspension<'_> {
        Suspension { request: self, was_suspended: self.is_suspended.replace(true) }
    }

    /// A run ends. Its request stays, for a program that goes on to call `run_to_exit`.
    pub(super) fn leave_behind(&self) {
        self.is_left_behind.set(self.code.get().is_some());
    }

    /// A run begins, and the request of an earlier one must not end it.
    pub(super) fn withdraw_if_left_behind(&self) {
        if self.is_left_behind.take() {
            self.code.set(None);
        }
    }

    pub(super) fn add_waker(&self, waker: Waker) -> usize {
        self.wakers.borrow_mut().insert(waker)
    }

    #[inline]
    pub(super) fn will_wake(&self, key: usize, waker: &Waker) -> bool {
        self.code.get().is_none() && self.wakers.borrow()[key].will_wake(waker)
    }

    pub(super) fn has_wakers(&self) -> bool {
        !self.wakers.borrow().is_empty()
    }

    pub(super) fn remove_waker(&self, key: usize) {
        let _dropped_after_the_borrow = self.wakers.borrow_mut().remove(key);
    }
}

pub(super) struct Suspension<'a> {
    request: &'a ExitRequest,
    was_suspended: bool,
}

impl Drop for Suspension<'_> {
    fn drop(&mut self) {
        self.request.is_suspended.set(self.was_suspended);
    }
}
