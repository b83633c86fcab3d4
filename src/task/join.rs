//! The handle by which a task is awaited and steered.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::{fmt, io};

use futures_core::FusedFuture;

use super::JoinError;
use super::cell::Join;
use super::executor::Executor;
use super::waker::TaskId;
use crate::Priority;

/// Awaits a task's output. Dropping it detaches the task, which runs on.
///
/// ```
/// # sdev::block_on(async {
/// let task = sdev::spawn(std::future::pending::<()>());
/// task.abort();
/// assert!(task.await.unwrap_err().is_cancelled());
/// # });
/// ```
pub struct JoinHandle<T> {
    /// `None` once the result has been taken.
    task: Option<Rc<dyn Join<T>>>,
    /// Names the task for as long as it has not finished.
    pub(crate) id: TaskId,
}

impl<T> JoinHandle<T> {
    #[inline]
    pub(super) fn new(task: Rc<dyn Join<T>>, id: TaskId) -> Self {
        Self { task: Some(task), id }
    }

    /// Cancels the task: at its next turn its future is dropped instead of polled. This does
    /// nothing to a task that has finished.
    pub fn abort(&self) {
        if let Some(executor) = self.executor() {
            executor.abort(self.id);
        }
    }

    /// Whether the task has ended, in whatever way.
    pub fn is_finished(&self) -> bool {
        self.task.as_ref().is_none_or(|task| task.is_finished())
    }

    /// Changes the task's priority, from its next poll on.
    ///
    /// # Errors
    ///
    /// `ESTALE` if the loop has finished.
    pub fn set_priority(&self, priority: Priority) -> io::Result<()> {
        self.executor().map_or(Ok(()), |executor| executor.set_priority(self.id, priority))
    }

    fn executor(&self) -> Option<Rc<Executor>> {
        Executor::existing().filter(|_| !self.is_finished())
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T, JoinError>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let task = self.task.as_ref().expect("a JoinHandle gives its result once: keep that");
        let result = task.poll_join(cx.waker());
        if result.is_ready() {
            self.task = None;
        }
        result
    }
}

impl<T> FusedFuture for JoinHandle<T> {
    fn is_terminated(&self) -> bool {
        self.task.is_none()
    }
}

impl<T> Drop for JoinHandle<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(task) = &self.task {
            task.detach();
        }
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").field("finished", &self.is_finished()).finish()
    }
}
