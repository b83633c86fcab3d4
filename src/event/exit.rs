//! The request that a loop exit, and the futures that wait for one.

use std::cell::{Cell, RefCell};
use std::task::Waker;

use slab::Slab;

#[derive(Default)]
pub(super) struct ExitRequest {
    code: Cell<Option<i32>>,
    /// While set, a request is only recorded, and the loop goes on as before.
    is_held: Cell<bool>,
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
        self.code.get().is_some() && !self.is_held.get()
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

    /// Keeps any request from coming into force until the guard is dropped.
    pub(super) fn hold(&self) -> Hold<'_> {
        Hold { request: self, was_held: self.is_held.replace(true) }
    }

    pub(super) fn leave_behind(&self) {
        self.is_left_behind.set(self.code.get().is_some());
    }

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

pub(super) struct Hold<'a> {
    request: &'a ExitRequest,
    was_held: bool,
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.request.is_held.set(self.was_held);
    }
}
