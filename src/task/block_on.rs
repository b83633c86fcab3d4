//! Running the loop for the sake of one future, which may borrow from the stack.
#![allow(unsafe_code, reason = "a borrowing future is put among the 'static ones")]

use std::cell::Cell;
use std::marker::PhantomData;
use std::panic::{Location, resume_unwind};
use std::rc::Rc;
use std::task::Poll;
use std::{io, mem};

use super::cell::{Join, Run, TaskCell};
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
        with_root(&executor, future, location, |root| {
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
pub(crate) struct Root<'a, T> {
    pub(crate) id: TaskId,
    task: &'a dyn Join<T>,
    taken: Cell<bool>,
}

impl<T> Root<'_, T> {
    #[inline]
    pub(crate) fn is_finished(&self) -> bool {
        self.task.is_finished()
    }

    pub(crate) fn take_result(&self) -> Option<Result<T, JoinError>> {
        if !self.is_finished() || self.taken.replace(true) {
            return None;
        }
        match self.task.poll_join(std::task::Waker::noop()) {
            Poll::Ready(result) => Some(result),
            Poll::Pending => None,
        }
    }
}

/// Makes `future` a task for as long as `body` runs.
pub(crate) fn with_root<'f, F: Future + 'f, T>(
    executor: &Executor,
    future: F,
    location: &'static Location<'static>,
    body: impl FnOnce(&Root<'_, F::Output>) -> T,
) -> T {
    struct Evict<'e, 'f>(&'e Executor, TaskId, PhantomData<&'f ()>);
    impl Drop for Evict<'_, '_> {
        fn drop(&mut self) {
            self.0.cancel_now(self.1);
        }
    }

    let cell = TaskCell::new(future);
    let borrowing: Rc<dyn Run + 'f> = cell.clone();
    // SAFETY: this changes only the lifetime. The executor's table holds the one lasting copy,
    // and `Evict` takes it out before this function returns or unwinds.
    let task = unsafe { mem::transmute::<Rc<dyn Run + 'f>, Rc<dyn Run>>(borrowing) };
    let id = Builder::new().name("main").start(task, location);
    let _evict = Evict(executor, id, PhantomData::<&'f ()>);

    // The tasks behind it in the queue must not run once it is done.
    let end_slice = waker_fn::waker_fn(|| drop(Executor::existing().inspect(|it| it.interrupt())));
    if !cell.is_finished() {
        let _pending = cell.poll_join(&end_slice);
    }
    body(&Root { id, task: &*cell, taken: Cell::new(false) })
}
