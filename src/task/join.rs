//! The handle by which a task is awaited and steered.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, io};

use futures_core::FusedFuture;

use super::abort::AbortHandle;
use super::cell::{RawJoinHandle, Stage, flag};
use super::context::current_priority;
use super::join_error::JoinError;
use super::scheduler::{self, ThisThread};
use super::waiting;
use crate::Priority;

/// Awaits a task's output. Dropping it detaches the task, which runs on.
///
/// It stays on the task's thread. A future that must be `Send` can await the
/// [`RemoteJoinHandle`](super::RemoteJoinHandle) of [`Handle::spawn`](super::Handle::spawn) instead.
///
/// ```
/// # sdev::block_on(async {
/// let task = sdev::spawn(std::future::pending::<()>());
/// task.abort();
/// assert!(task.await.unwrap_err().is_cancelled());
/// # });
/// ```
///
/// # Cancel safety
///
/// Awaiting `&mut handle` can be given up and tried again, and loses nothing. Dropping the handle
/// drops the output, but does not stop the task.
///
/// # Panics
///
/// If it is polled again after it has given the result.
pub struct JoinHandle<T>(pub(super) RawJoinHandle<T, ThisThread>);

impl<T> JoinHandle<T> {
    /// Cancels the task: at its next turn its future is dropped instead of polled. If the
    /// task that aborts or awaits it is more urgent, it takes that turn at that task's priority. This
    /// does nothing to a task that has finished.
    pub fn abort(&self) {
        scheduler::abort(self.0.task(), current_priority());
    }

    /// A handle that can only abort the task, and that can be cloned and sent to other threads.
    #[must_use = "this does not abort the task"]
    pub fn abort_handle(&self) -> AbortHandle {
        AbortHandle::of(self.0.task())
    }

    /// Whether the task has ended, in whatever way.
    pub fn is_finished(&self) -> bool {
        self.0.task().is_finished()
    }

    /// Changes the task's priority, from its next poll on.
    ///
    /// # Errors
    ///
    /// `ESTALE` if the loop has finished.
    pub fn set_priority(&self, priority: Priority) -> io::Result<()> {
        scheduler::set_priority(self.0.task(), priority)
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T, JoinError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        if let Some(result) = self.0.take_result() {
            return Poll::Ready(result);
        }
        assert!(!self.is_finished(), "a JoinHandle gives its result once: keep that");
        self.0.set_joiner(cx.waker());
        if self.0.task().is(flag::ABORTED) {
            self.abort();
        }
        waiting::warn_if_unattended(cx.waker());
        Poll::Pending
    }
}

impl<T> FusedFuture for JoinHandle<T> {
    fn is_terminated(&self) -> bool {
        self.0.task().stage() == Stage::Empty
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").field("finished", &self.is_finished()).finish()
    }
}
