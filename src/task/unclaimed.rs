//! What becomes of results that no handle takes, and of tasks that never ran.

use super::cell::{TaskRef, flag};
use super::context;
use super::join_error::{JoinError, contain};
use super::label::summary;
use super::run_queue::Members;
use crate::report;

/// Disposes of a result that nobody will see, and tells of its failure. This never unwinds.
#[inline]
pub(crate) fn discard<T>(result: Result<T, JoinError>) {
    if let Err(error) = result.and_then(|output| contain(|| drop(output))) {
        report_failure(error, true);
    }
}

/// Tells of a panic, or of a task that could not start. If it `counts_for_this_run`, the first panic
/// is also kept for `exit_on_panic`. This never unwinds.
#[cold]
pub(super) fn report_failure(error: JoinError, counts_for_this_run: bool) {
    if error.is_plain_cancellation() {
        return;
    }
    match error.origin() {
        Some(origin) => report::error!("a detached {error}; it is the {origin}"),
        None => report::error!("a detached {error}"),
    }
    let run = context::run().filter(|run| run.unjoined_panic.borrow().is_none());
    if let Some(run) = run.filter(|run| run.runtime.is_some())
        && counts_for_this_run
        && error.is_panic()
    {
        run.unjoined_panic.replace(Some(error));
        context::executor().inspect(|executor| executor.event_loop.interrupt());
    } else {
        // The payload's destructor may panic in turn, and so may that of its panic's payload.
        std::mem::forget(contain(|| drop(error)));
    }
}

/// Names this thread's tasks that have not had a single poll, each of them once.
#[cold]
pub(super) fn warn_of_tasks_that_never_ran(when: &str) {
    let never_ran = |task: &TaskRef| {
        task.polls.get() == 0
            && !task.is(flag::ABORTED | flag::MAY_NEVER_RUN)
            && task.queue.with(|queue| queue.members != Members::Internal) == Some(true)
    };
    let tasks = context::with(|context| {
        let tasks =
            context.tasks.iter().filter(never_ran).inspect(|task| task.set(flag::MAY_NEVER_RUN));
        summary(tasks.map(|task| context.tasks.label(&task)))
    });
    if !tasks.is_empty() {
        report::warning!("{when} with tasks that never ran: {tasks}");
    }
}
