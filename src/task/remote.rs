//! The join handle of work on another thread, and the end that completes it.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::{fmt, mem};

use futures_core::FusedFuture;

use super::{JoinError, budget, join_error};
use crate::sync::lock;

/// Awaits the output of [`spawn_blocking`](super::spawn_blocking) or of a task that a
/// [`Handle`](super::Handle) started. Dropping it detaches the work, which runs on.
///
/// Unlike a [`JoinHandle`](super::JoinHandle) it is `Send + Sync`, and any executor can await it.
///
/// ```
/// let job = sdev::task::spawn_blocking(|| 6 * 7);
/// let waiter = std::thread::spawn(|| futures::executor::block_on(job));
/// assert_eq!(waiter.join().unwrap().unwrap(), 42);
/// ```
///
/// # Panics
///
/// If it is polled again after it has given the result.
pub struct RemoteJoinHandle<T>(Arc<Mutex<State<T>>>);

/// The worker's end. Dropping it cancels the handle.
pub(super) struct Promise<T>(Arc<Mutex<State<T>>>);

enum State<T> {
    Running { joiner: Option<Waker>, worker: Option<Waker>, aborted: bool, detached: bool },
    Finished(Result<T, JoinError>),
    Taken,
}

pub(super) fn promise<T>() -> (Promise<T>, RemoteJoinHandle<T>) {
    let running = State::Running { joiner: None, worker: None, aborted: false, detached: false };
    let state = Arc::new(Mutex::new(running));
    (Promise(Arc::clone(&state)), RemoteJoinHandle(state))
}

impl<T> Promise<T> {
    /// Whether the handle has asked for an abort. If it does so later, `waker` is woken.
    pub(super) fn is_aborted(&self, waker: &Waker) -> bool {
        let waker = waker.clone();
        let State::Running { worker, aborted, .. } = &mut *lock(&self.0) else { return false };
        *worker = Some(waker);
        *aborted
    }

    /// Hands the result over, or gives it back if nobody is there to take it.
    pub(super) fn keep(&self, result: Result<T, JoinError>) -> Option<Result<T, JoinError>> {
        let mut state = lock(&self.0);
        let State::Running { joiner, detached: false, .. } = &mut *state else {
            return Some(result);
        };
        let joiner = joiner.take();
        *state = State::Finished(result);
        drop(state);
        if let Some(joiner) = joiner {
            joiner.wake();
        }
        None
    }
}

impl<T> Drop for Promise<T> {
    fn drop(&mut self) {
        self.keep(Err(JoinError::cancelled()));
    }
}

impl<T> RemoteJoinHandle<T> {
    /// Cancels the work: a task is dropped at its next turn, and a blocking job that is still
    /// queued never starts. A job that has started runs to its end.
    pub fn abort(&self) {
        let mut state = lock(&self.0);
        if let State::Running { worker, aborted, .. } = &mut *state {
            *aborted = true;
            let worker = worker.take();
            drop(state);
            if let Some(worker) = worker {
                worker.wake();
            }
        }
    }

    /// Whether the work has ended, in whatever way.
    pub fn is_finished(&self) -> bool {
        !matches!(*lock(&self.0), State::Running { .. })
    }

    fn poll_join(&self, waker: &Waker) -> Poll<Result<T, JoinError>> {
        let mut waker = Some(waker.clone());
        let mut state = lock(&self.0);
        if let State::Running { joiner, .. } = &mut *state {
            mem::swap(joiner, &mut waker);
            return Poll::Pending;
        }
        match mem::replace(&mut *state, State::Taken) {
            State::Finished(result) => Poll::Ready(result),
            _ => panic!("a RemoteJoinHandle gives its result once: keep that"),
        }
    }
}

impl<T> Future for RemoteJoinHandle<T> {
    type Output = Result<T, JoinError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::spend(cx, |cx| self.poll_join(cx.waker()))
    }
}

impl<T> FusedFuture for RemoteJoinHandle<T> {
    fn is_terminated(&self) -> bool {
        matches!(*lock(&self.0), State::Taken)
    }
}

impl<T> Drop for RemoteJoinHandle<T> {
    fn drop(&mut self) {
        let mut state = lock(&self.0);
        if let State::Running { detached, .. } = &mut *state {
            *detached = true;
        } else if let State::Finished(result) = mem::replace(&mut *state, State::Taken) {
            drop(state);
            join_error::discard(result);
        }
    }
}

impl<T> fmt::Debug for RemoteJoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemoteJoinHandle").field("finished", &self.is_finished()).finish()
    }
}
