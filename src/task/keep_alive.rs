//! The guard that keeps an executor, and so its loop, alive.

use std::mem::ManuallyDrop;
use std::rc::Rc;

use super::executor::Executor;
use super::id::ExecutorId;
use super::{context, inbox, lifecycle};

/// Held by each run, run queue, handle, timer and socket. The executor closes with the last one.
///
/// It is only a number, so it can be dropped on any thread.
#[derive(Debug)]
pub(crate) struct KeepAlive(ExecutorId);

impl KeepAlive {
    #[inline]
    pub(crate) fn new(executor: &Executor) -> Self {
        executor.keep_alives.set(executor.keep_alives.get() + 1);
        Self(executor.id)
    }

    #[inline]
    pub(crate) fn id(&self) -> ExecutorId {
        self.0
    }

    /// The executor, if this is its thread and it has not been closed by force.
    #[inline]
    pub(crate) fn executor(&self) -> Option<Rc<Executor>> {
        context::executor_if(self.0)
    }

    /// Runs `clean_up` on the executor's thread, at once if that is this one, and then lets go.
    /// If the executor has been closed by force, there is nothing to clean up and it is not called.
    #[inline]
    pub(crate) fn release_after(self, clean_up: impl FnOnce(&Executor) + Send + 'static) {
        release(ManuallyDrop::new(self).0, clean_up);
    }
}

impl Drop for KeepAlive {
    fn drop(&mut self) {
        release(self.0, |_| ());
    }
}

#[inline]
fn release(id: ExecutorId, clean_up: impl FnOnce(&Executor) + Send + 'static) {
    let on_its_thread = |executor: Rc<Executor>| {
        clean_up(&executor);
        executor.keep_alives.set(executor.keep_alives.get() - 1);
        if executor.keep_alives.get() == 0 {
            close_unless_wanted(&executor);
        }
    };
    match context::executor_if(id) {
        Some(executor) => on_its_thread(executor),
        None => {
            let message = move || _ = context::executor_if(id).map(on_its_thread);
            inbox::send_housekeeping(id, Box::new(message));
        }
    }
}

#[cold]
fn close_unless_wanted(executor: &Executor) {
    // Another thread may have asked for a guard.
    executor.do_housekeeping();
    if executor.keep_alives.get() == 0 {
        lifecycle::close(executor);
    }
}
