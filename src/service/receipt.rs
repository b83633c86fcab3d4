//! How a future learns what became of its queued notification, whichever thread sent that.

use std::io;
use std::sync::Mutex;
use std::task::{Poll, Waker};

use crate::sync::lock;

#[derive(Default)]
pub(super) struct Receipt(Mutex<State>);

#[derive(Default)]
struct State {
    outcome: Option<io::Result<()>>,
    waker: Option<Waker>,
}

impl Receipt {
    pub(super) fn complete(&self, outcome: io::Result<()>) {
        lock(&self.0).outcome = Some(outcome);
        self.wake();
    }

    pub(super) fn wake(&self) {
        let waker = lock(&self.0).waker.take();
        waker.into_iter().for_each(Waker::wake);
    }

    pub(super) fn poll(&self, waker: &Waker) -> Poll<io::Result<()>> {
        // Cloning and dropping a waker are users' code, which must not run under the lock.
        let mut waker = Some(waker.clone());
        let mut state = lock(&self.0);
        std::mem::swap(&mut state.waker, &mut waker);
        state.outcome.take().map_or(Poll::Pending, Poll::Ready)
    }
}
