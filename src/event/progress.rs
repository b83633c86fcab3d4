//! How far a loop has come. A *step* is one call that runs it, for one phase or for many iterations.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// Where a loop is in its iteration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// Between iterations: ready for [`Loop::prepare`](crate::event::Loop::prepare).
    Initial,
    /// Running prepare callbacks.
    Preparing,
    /// Ready for [`Loop::wait`](crate::event::Loop::wait).
    Armed,
    /// Ready for [`Loop::dispatch`](crate::event::Loop::dispatch).
    Pending,
    /// Running a callback or a task.
    Running,
    /// Running an exit source.
    Exiting,
    /// All exit sources have run. The loop is of no further use.
    Finished,
}

pub(super) struct Progress {
    state: Cell<State>,
    iteration: Cell<u64>,
    /// Set during a step, so that no callback can start another.
    is_stepping: Cell<bool>,
    /// A callback's panic, held until the step has left everything in order.
    panic: RefCell<Option<Box<dyn Any + Send>>>,
}

impl Progress {
    pub(super) fn new() -> Self {
        Self {
            state: Cell::new(State::Initial),
            iteration: Cell::new(0),
            is_stepping: Cell::new(false),
            panic: RefCell::new(None),
        }
    }

    #[inline]
    pub(super) fn state(&self) -> State {
        self.state.get()
    }

    #[inline]
    pub(super) fn set_state(&self, state: State) {
        self.state.set(state);
    }

    #[inline]
    pub(super) fn iteration(&self) -> u64 {
        self.iteration.get()
    }

    #[inline]
    pub(super) fn count_iteration(&self) {
        self.iteration.set(self.iteration.get() + 1);
    }

    #[inline]
    pub(super) fn is_stepping(&self) -> bool {
        self.is_stepping.get()
    }

    /// Takes a step, and then lets the first panic that it has caught go on.
    #[inline(always)]
    pub(super) fn step<T>(&self, step: impl FnOnce() -> T) -> T {
        struct ResetOnUnwind<'a>(&'a Progress);
        impl Drop for ResetOnUnwind<'_> {
            fn drop(&mut self) {
                self.0.is_stepping.set(false);
                if self.0.state() != State::Finished {
                    self.0.set_state(State::Initial);
                }
            }
        }

        self.is_stepping.set(true);
        let reset = ResetOnUnwind(self);
        let result = step();
        if let Some(panic) = self.panic.take() {
            resume_unwind(panic);
        }
        std::mem::forget(reset);
        self.is_stepping.set(false);
        result
    }

    /// Runs users' code, keeping its panic for the end of the step.
    #[inline(always)]
    pub(super) fn catch_panic<T>(&self, code: impl FnOnce() -> T) -> Option<T> {
        catch_unwind(AssertUnwindSafe(code))
            .map_err(|panic| self.panic.replace(self.panic.take().or(Some(panic))))
            .ok()
    }

    #[inline]
    pub(super) fn has_panicked(&self) -> bool {
        self.panic.borrow().is_some()
    }
}
