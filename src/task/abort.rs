//! The right to abort a task, apart from the right to its result.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::cell::TaskRef;
use super::table::AbortState;
use super::{context, scheduler};
use crate::Priority;

/// Aborts a task from any thread. Dropping it does nothing to the task.
///
/// ```
/// # sdev::block_on(async {
/// let task = sdev::spawn(std::future::pending::<()>());
/// let handle = task.abort_handle();
/// std::thread::spawn(move || handle.abort());
/// assert!(task.await.unwrap_err().is_cancelled());
/// # });
/// ```
#[derive(Clone)]
pub struct AbortHandle(Option<Arc<AbortState>>);

impl AbortHandle {
    pub(super) fn of(task: &TaskRef) -> Self {
        let executor = task.queue.with(|queue| queue.executor.id).filter(|_| !task.is_finished());
        Self(executor.and_then(|it| context::with(|context| context.tasks.abort_state(task, it))))
    }

    /// As [`JoinHandle::abort`](super::JoinHandle::abort). From another thread, it takes effect once
    /// the task's loop has heard of it.
    pub fn abort(&self) {
        self.abort_at(context::current_priority());
    }

    /// [`abort`](Self::abort) that drops the task at once, if this is its thread and it is not
    /// being polled.
    pub(crate) fn abort_now(&self) {
        let is_here = |it: &&AbortState| context::executor_if(it.executor).is_some();
        if let Some(state) = self.0.as_deref().filter(|it| is_here(it) && !self.is_finished()) {
            scheduler::cancel_by_id(state.task);
        }
        self.abort();
    }

    pub(super) fn abort_at(&self, urgency: Priority) {
        let Some(state) = self.0.as_deref().filter(|_| !self.is_finished()) else { return };
        let (this, task) = (self.clone(), state.task);
        context::run_on(state.executor, move |_| {
            if !this.is_finished() {
                scheduler::abort_by_id(task, urgency);
            }
        });
    }

    /// Whether the task has ended, in whatever way.
    pub fn is_finished(&self) -> bool {
        self.0.as_ref().is_none_or(|state| state.is_finished.load(Ordering::Acquire))
    }
}

/// Most handles from a `JoinSet` are dropped at once, and their tasks should pay nothing for them.
impl Drop for AbortHandle {
    fn drop(&mut self) {
        // The table has the other reference.
        if let Some(state) = self.0.as_ref().filter(|it| Arc::strong_count(it) == 2)
            && context::executor_if(state.executor).is_some()
            && !self.is_finished()
        {
            context::with(|context| context.tasks.remove_abort_state(state.task));
        }
    }
}

impl fmt::Debug for AbortHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AbortHandle").field("finished", &self.is_finished()).finish()
    }
}
