//! Wakers that are plain numbers, so that cloning and dropping them is free on any thread.
#![allow(unsafe_code, reason = "a waker is made from a raw vtable")]

use std::task::{RawWaker, RawWakerVTable, Waker};

use super::cell::TaskRef;
use super::id::TaskId;
use super::{context, inbox};

/// Static because `will_wake` compares its address, and a constant may have several.
static VTABLE: RawWakerVTable =
    RawWakerVTable::new(|data| RawWaker::new(data, &VTABLE), wake, wake, |_| ());

#[inline]
pub(super) fn of(id: TaskId) -> Waker {
    // SAFETY: the vtable treats the data as a number and owns nothing, and `wake` finds the task
    // through a thread-local or a lock, so every function is sound on any thread.
    unsafe { Waker::new(std::ptr::without_provenance(id.0 as usize), &VTABLE) }
}

/// Whether the waker's task has finished, or `None` unless it is one of this thread's.
pub(crate) fn is_finished(waker: &Waker) -> Option<bool> {
    let id = TaskId(waker.data().addr() as u64);
    let is_ours =
        std::ptr::eq(waker.vtable(), &VTABLE) && context::executor()?.id.tag() == id.tag();
    is_ours.then(|| context::with(|context| context.tasks.with_task(id, |_| ()).is_none()))
}

fn wake(data: *const ()) {
    let id = TaskId(data.addr() as u64);
    if !wake_here(id) {
        wake_elsewhere(id);
    }
}

/// Gives `false` if this thread has no such task.
#[inline]
pub(super) fn wake_here(id: TaskId) -> bool {
    // With the rare trigger kept apart, the usual wake makes no call at all.
    let must_trigger = context::with(|context| context.tasks.with_task(id, TaskRef::enqueue));
    if must_trigger == Some(true) {
        trigger_queue_of(id);
    }
    must_trigger.is_some()
}

#[cold]
fn trigger_queue_of(id: TaskId) {
    let queue = context::with(|context| context.tasks.with_task(id, |task| task.queue.get()));
    queue.flatten().inspect(|queue| queue.trigger());
}

#[cold]
fn wake_elsewhere(id: TaskId) {
    // If the tag is this thread's, the task has finished.
    if context::executor().is_none_or(|here| here.id.tag() != id.tag()) {
        inbox::send_wake(id);
    }
}
