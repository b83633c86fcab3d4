//! A task's one allocation: its future, then its result.
#![allow(unsafe_code, reason = "the future is pinned in place")]

use std::cell::{Cell, RefCell};
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use super::JoinError;
use super::executor::Executor;

/// The executor's side of a task. Neither method unwinds.
pub(super) trait Run {
    fn poll(&self, cx: &mut Context<'_>) -> Poll<()>;

    /// Drops the future, which is not being polled and has not finished.
    fn cancel(&self, error: JoinError);
}

/// The handle's side of a task.
pub(super) trait Join<T> {
    fn poll_join(&self, waker: &Waker) -> Poll<Result<T, JoinError>>;

    fn is_finished(&self) -> bool;

    fn detach(&self);
}

enum Stage<F: Future> {
    /// Pinned: it leaves this variant only by being assigned over.
    Running(F),
    Finished(Result<F::Output, JoinError>),
    Empty,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Awaited,
    Detached,
    /// The stage is no longer `Running`.
    Finished,
}

pub(super) struct TaskCell<F: Future> {
    /// Borrowed while the future runs, so the handle goes by `progress` first.
    stage: RefCell<Stage<F>>,
    progress: Cell<Progress>,
    joiner: Cell<Option<Waker>>,
}

impl<F: Future> TaskCell<F> {
    #[inline]
    pub(super) fn new(future: F) -> Rc<Self> {
        Rc::new(Self {
            stage: RefCell::new(Stage::Running(future)),
            progress: Cell::new(Progress::Awaited),
            joiner: Cell::new(None),
        })
    }

    #[inline]
    fn finish(&self, mut result: Result<F::Output, JoinError>) {
        // The assignment completes even if the old value's destructor panics.
        if let Err(panic) = contain(|| *self.stage.borrow_mut() = Stage::Empty)
            && !result.as_ref().is_err_and(JoinError::is_panic)
        {
            discard(mem::replace(&mut result, Err(panic)));
        }
        if self.progress.replace(Progress::Finished) == Progress::Detached {
            return discard(result);
        }
        *self.stage.borrow_mut() = Stage::Finished(result);
        if let Some(joiner) = self.joiner.take() {
            discard(contain(|| joiner.wake()));
        }
    }

    #[inline]
    fn take_result(&self) -> Option<Result<F::Output, JoinError>> {
        if !self.is_finished() {
            return None;
        }
        match self.stage.replace(Stage::Empty) {
            Stage::Finished(result) => Some(result),
            _ => None,
        }
    }
}

#[inline]
pub(super) fn contain<T>(code: impl FnOnce() -> T) -> Result<T, JoinError> {
    catch_unwind(AssertUnwindSafe(code)).map_err(JoinError::panicked)
}

/// Disposes of a result that nobody will see.
#[inline]
pub(super) fn discard<T>(result: Result<T, JoinError>) {
    if let Err(error) = result.and_then(|output| contain(|| drop(output))) {
        Executor::report_unjoined(error);
    }
}

impl<F: Future> Run for TaskCell<F> {
    fn poll(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut stage = self.stage.borrow_mut();
        let Stage::Running(future) = &mut *stage else { return Poll::Ready(()) };
        // SAFETY: the cell never leaves its `Rc`, and a running stage is dropped in place.
        let future = unsafe { Pin::new_unchecked(future) };
        let result = match contain(|| future.poll(cx)) {
            Ok(Poll::Pending) => return Poll::Pending,
            Ok(Poll::Ready(output)) => Ok(output),
            Err(panic) => Err(panic),
        };
        drop(stage);
        self.finish(result);
        Poll::Ready(())
    }

    fn cancel(&self, error: JoinError) {
        self.finish(Err(error));
    }
}

impl<F: Future> Join<F::Output> for TaskCell<F> {
    fn poll_join(&self, waker: &Waker) -> Poll<Result<F::Output, JoinError>> {
        if self.is_finished() {
            let result = self.take_result();
            return Poll::Ready(result.expect("a JoinHandle gives its result once: keep that"));
        }
        let known = self.joiner.take().filter(|known| known.will_wake(waker));
        self.joiner.set(Some(known.unwrap_or_else(|| waker.clone())));
        Poll::Pending
    }

    fn is_finished(&self) -> bool {
        self.progress.get() == Progress::Finished
    }

    fn detach(&self) {
        if !self.is_finished() {
            self.progress.set(Progress::Detached);
            self.joiner.take();
        } else if let Some(result) = self.take_result() {
            discard(result);
        }
    }
}
