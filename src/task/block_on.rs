//! Running the loop for the sake of one future, which may borrow from the stack.
#![allow(unsafe_code, reason = "a borrowing future is put among the 'static ones")]

use std::io;
use std::panic::{Location, resume_unwind};
use std::rc::Rc;

use super::cell::Claim;
use super::executor::Executor;
use super::waker::TaskId;
use super::{Builder, JoinError};

/// Runs this thread's default loop until `future` is done, and gives its output.
///
/// Other tasks run meanwhile, and those that are unfinished stay in place for the next call. To
/// have them dropped and exit hooks run, use [`#[sdev::main]`](crate::main).
///
/// ```
/// let word = String::from("borrowed");
/// assert_eq!(sdev::block_on(async { word.len() }), 8);
/// ```
///
/// # Panics
///
/// If the future does, or if this is called from a task or callback of the same loop. Since there
/// is no way to give an error, also if the loop cannot be made or run:
/// [`Builder::run`](crate::runtime::Builder::run) returns that error instead.
#[track_caller]
pub fn block_on<F: Future>(future: F) -> F::Output {
    let location = Location::caller();
    let outcome = enter().and_then(|executor| {
        with_root(future, location, |root| {
            executor.event_loop.run_until(|| root.is_finished())?;
            Ok(root.take_result().unwrap_or_else(|| Err(JoinError::cancelled())))
        })
    });
    match outcome.and_then(|result| Ok(result.map_err(resume_if_panic)?)) {
        Ok(output) => output,
        Err(error) => panic!("block_on: {error}; sdev::runtime::Builder::run returns such errors"),
    }
}

pub(crate) fn resume_if_panic(error: JoinError) -> JoinError {
    error.try_into_panic().map_or_else(|error| error, |panic| resume_unwind(panic))
}

/// The executor, for a caller that is about to run its loop.
#[track_caller]
pub(crate) fn enter() -> io::Result<Rc<Executor>> {
    let running = crate::event::Loop::existing_thread_default().is_some_and(|it| it.is_stepping());
    assert!(!running, "this thread's loop is running already: `.await` the future instead");
    Executor::current()
}

/// The task for whose sake the loop runs.
pub(crate) struct Root<T>(Claim<T>);

impl<T> Root<T> {
    pub(crate) fn id(&self) -> TaskId {
        self.0.task().id.get()
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.0.task().is_finished()
    }

    pub(crate) fn take_result(&self) -> Option<Result<T, JoinError>> {
        self.0.take_result()
    }
}

impl<T> Drop for Root<T> {
    fn drop(&mut self) {
        self.0.task().cancel(JoinError::cancelled());
    }
}

/// Makes `future` a task for as long as `body` runs.
pub(crate) fn with_root<F: Future, T>(
    future: F,
    location: &'static Location<'static>,
    body: impl FnOnce(&Root<F::Output>) -> T,
) -> T {
    // SAFETY: the root is dropped before this function returns or unwinds, which cancels the task.
    // The task cannot be running then, since it only ever runs further up this stack.
    let root = Root(unsafe { Claim::new(future, location) });
    Builder::new().name("main").start(root.0.task());
    // The tasks behind it in the queue must not run once it is done.
    let end_slice = || drop(Executor::existing().inspect(|executor| executor.interrupt()));
    root.0.set_joiner(&waker_fn::waker_fn(end_slice));
    body(&root)
}
