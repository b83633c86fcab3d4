//! The right to abort a task, apart from the right to its result.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::cell::TaskRef;
use super::inbox::Home;
use super::run_queue::peek;
use super::{TaskId, table};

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
pub struct AbortHandle(Option<Arc<Ticket>>);

/// What the handles of one task share with the table.
pub(super) struct Ticket {
    home: Home,
    /// Ids are reused in the end, so this counts only until `finished` is set.
    id: TaskId,
    finished: AtomicBool,
}

impl Ticket {
    pub(super) fn expire(&self) {
        self.finished.store(true, Ordering::Release);
    }
}

impl AbortHandle {
    pub(super) fn of(task: &TaskRef) -> Self {
        let queue = peek(&task.queue).filter(|_| !task.is_finished());
        Self(queue.and_then(|queue| {
            let (home, id) = (queue.executor.home, task.id.get());
            table::ticket(task, || Ticket { home, id, finished: AtomicBool::new(false) })
        }))
    }

    /// As [`JoinHandle::abort`](super::JoinHandle::abort). From another thread, it takes effect once
    /// the task's loop has heard of it.
    pub fn abort(&self) {
        let Some(ticket) = self.0.as_deref().filter(|_| !self.is_finished()) else { return };
        let (this, id) = (self.clone(), ticket.id);
        ticket.home.run(move |_| {
            if !this.is_finished() {
                table::abort_by_id(id);
            }
        });
    }

    /// Whether the task has ended, in whatever way.
    pub fn is_finished(&self) -> bool {
        self.0.as_ref().is_none_or(|ticket| ticket.finished.load(Ordering::Acquire))
    }
}

impl fmt::Debug for AbortHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AbortHandle").field("finished", &self.is_finished()).finish()
    }
}
