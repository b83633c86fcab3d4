//! Carries the result of one call from the pool to the task that waits for it.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use crate::sync::lock;

pub(super) struct Reply<T>(Arc<Mutex<Slot<T>>>);

pub(super) struct Sender<T>(Arc<Mutex<Slot<T>>>);

struct Slot<T> {
    result: Option<io::Result<T>>,
    waker: Option<Waker>,
}

pub(super) fn channel<T>() -> (Sender<T>, Reply<T>) {
    let slot = Arc::new(Mutex::new(Slot { result: None, waker: None }));
    (Sender(Arc::clone(&slot)), Reply(slot))
}

impl<T> Sender<T> {
    pub(super) fn send(self, result: io::Result<T>) {
        let mut slot = lock(&self.0);
        slot.result = Some(result);
        let waker = slot.waker.take();
        drop(slot);
        // A waker that panics must not end the job, which other calls on the file wait for. The panic
        // hook has told of it.
        let woken = catch_unwind(AssertUnwindSafe(|| waker.into_iter().for_each(Waker::wake)));
        std::mem::forget(woken);
    }
}

impl<T> Future for Reply<T> {
    type Output = io::Result<T>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        // Wakers are users' code, so they are cloned and dropped outside the lock.
        let mut waker = Some(cx.waker().clone());
        let mut slot = lock(&self.0);
        std::mem::swap(&mut slot.waker, &mut waker);
        slot.result.take().map_or(Poll::Pending, Poll::Ready)
    }
}
