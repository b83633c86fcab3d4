//! Running the loop for the sake of one future, which may borrow from the stack.
#![allow(unsafe_code, reason = "a borrowing future is put among the 'static ones")]

use std::panic::{Location, resume_unwind};

use super::cell::RawJoinHandle;
use super::context;
use super::enter::enter;
use super::id::TaskId;
use super::join_error::JoinError;
use super::scheduler::ThisThread;
use super::spawn::Builder;

/// Runs this thread's default loop until `future` is done, and gives its output.
///
/// Other tasks run meanwhile, and those that are unfinished stay in place for the next call. To
/// have them dropped and exit hooks run, use [`#[sdev::main]`](crate::main). A request to
/// exit and the panics of detached tasks belong to this call, and do not affect the next.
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
    // Boxed first, or a debug build would copy it on the stack at every call below.
    let (future, location) = (Box::pin(future), Location::caller());
    let outcome = enter(None).and_then(|entered| {
        with_root(future, location, |root| {
            entered.drive(|| entered.executor.event_loop.run_until(&|| root.is_finished()))?;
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

/// The task for whose sake the loop runs.
pub(crate) struct Root<T>(RawJoinHandle<T, ThisThread>);

impl<T> Root<T> {
    pub(crate) fn id(&self) -> TaskId {
        self.0.task().id.get()
    }

    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.0.task().is_finished()
    }

    pub(crate) fn cancel(&self) {
        self.0.task().cancel(JoinError::cancelled());
    }

    pub(crate) fn take_result(&self) -> Option<Result<T, JoinError>> {
        self.0.take_result()
    }
}

impl<T> Drop for Root<T> {
    fn drop(&mut self) {
        self.cancel();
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
    let root = Root(unsafe { RawJoinHandle::new(future, location) });
    Builder::new().name("main").start(root.0.task());
    // The tasks behind it in the queue must not run once it is done.
    let end_slice = || drop(context::executor().inspect(|it| it.event_loop.interrupt()));
    root.0.set_joiner(&waker_fn::waker_fn(end_slice));
    body(&root)
}
