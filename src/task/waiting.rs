//! A future is about to wait: will anybody run the loop that it waits for?
//!
//! | The thread | The wait |
//! |---|---|
//! | is running its loop, or has given the loop's descriptor to another | goes ahead |
//! | only peeks, with a waker that does nothing | goes ahead |
//! | has run a loop or asked for one, and so may run it later | goes ahead, with a warning |
//! | has done none of that | fails |
//!
//! The answer never depends on which sockets or tasks happen to be alive.

use std::io;
use std::rc::Rc;
use std::task::Waker;

use super::executor::Executor;
use super::run::RunState;
use super::{budget, context, lifecycle};
use crate::event::Loop;
use crate::report;

/// The executor with which to register `waker`. The caller must take a `KeepAlive`.
#[inline(always)]
pub(crate) fn executor_for(waker: &Waker) -> io::Result<Rc<Executor>> {
    match context::executor() {
        Some(it) if it.event_loop.is_stepping() && !it.is_closing.get() => Ok(it),
        _ => executor_outside_a_step(waker),
    }
}

#[cold]
fn executor_outside_a_step(waker: &Waker) -> io::Result<Rc<Executor>> {
    if !is_attended(waker) {
        let has_run = context::with(|it| !matches!(*it.run.borrow(), RunState::Never));
        let may_run = has_run || Loop::existing_thread_default().is_some_and(|it| it.is_in_use());
        if !may_run || context::parent().is_some_and(|parent| parent.is_tokio_thread) {
            return Err(lifecycle::no_loop());
        }
        warn();
    }
    lifecycle::ensure_executor()
}

/// For a future that goes on waiting for something that this thread's loop has already.
#[inline]
pub(crate) fn warn_if_unattended(waker: &Waker) {
    let in_a_task = context::with(|context| context.running.with(|_| ()).is_some());
    if !in_a_task && !is_attended(waker) {
        warn();
    }
}

#[cold]
fn is_attended(waker: &Waker) -> bool {
    budget::is_noop(waker)
        || context::is_loop_running()
        || Loop::existing_thread_default().is_some_and(|it| it.is_driven_by_descriptor())
}

/// A program that takes turns between the loop and another executor is not drowned in these.
#[cold]
fn warn() {
    let count = context::with(|it| {
        it.unattended_waits.replace(it.unattended_waits.get().saturating_add(1))
    });
    if count < 8 || count.is_power_of_two() {
        report::warning!(
            "a future waits for this thread's sdev loop, which is not running, and hangs unless \
             that runs later: await it under #[sdev::main] or sdev::block_on"
        );
    }
}
