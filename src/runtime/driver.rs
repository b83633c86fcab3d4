//! Turning a runtime's loop, and remembering the first thing that went wrong meanwhile.

use std::any::Any;
use std::cell::Cell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use crate::error::Doing;
use crate::event::Loop;
use crate::task::enter::Entered;

enum Failure {
    Error(io::Error),
    Panic(Box<dyn Any + Send>),
}

pub(super) struct Driver<'a> {
    pub(super) entered: &'a Entered,
    /// The shutdown goes on regardless, and this is told afterwards.
    failure: Cell<Option<Failure>>,
}

impl<'a> Driver<'a> {
    pub(super) fn new(entered: &'a Entered) -> Self {
        Self { entered, failure: Cell::new(None) }
    }

    pub(super) fn event_loop(&self) -> &Loop {
        &self.entered.executor.event_loop
    }

    /// Runs the loop until `done`, or until it fails or a callback panics.
    pub(super) fn run_until(&self, done: &dyn Fn() -> bool) {
        self.attempt(|| self.turn_until(done));
    }

    /// Runs the loop until `done`, or until it fails. A callback's panic has turned its source off,
    /// so it is safe to go on after one.
    pub(super) fn persist_until(&self, done: &dyn Fn() -> bool) {
        while self.attempt(|| self.turn_until(done)) {}
    }

    pub(super) fn run_exit_sources(&self) {
        while self.attempt(|| self.event_loop().run_to_exit().map(drop)) {}
    }

    fn turn_until(&self, done: &dyn Fn() -> bool) -> io::Result<()> {
        self.event_loop().run_until(done)
    }

    /// Tells whether the step panicked.
    pub(super) fn attempt(&self, step: impl FnOnce() -> io::Result<()>) -> bool {
        let failure = match catch_unwind(AssertUnwindSafe(|| self.entered.drive(step))) {
            Ok(result) => result.err().map(Failure::Error),
            Err(panic) => Some(Failure::Panic(panic)),
        };
        let panicked = matches!(failure, Some(Failure::Panic(_)));
        self.failure.set(self.failure.take().or(failure));
        panicked
    }

    /// Gives the first error, or continues the first panic.
    pub(super) fn finish(self) -> io::Result<()> {
        match self.failure.take() {
            Some(Failure::Panic(panic)) => resume_unwind(panic),
            Some(Failure::Error(error)) => Err(error).doing("run the event loop"),
            None => Ok(()),
        }
    }
}
