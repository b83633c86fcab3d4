//! Turning a runtime's loop, and remembering the first thing that went wrong meanwhile.

use std::any::Any;
use std::cell::Cell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

#[cfg(feature = "tokio")]
use super::host::Host;
use super::options::Options;
use crate::error::Doing;
use crate::event::Loop;
use crate::task::enter::Entered;

enum Failure {
    Error(io::Error),
    Panic(Box<dyn Any + Send>),
}

pub(super) struct Driver<'a> {
    pub(super) entered: &'a Entered,
    #[cfg(feature = "tokio")]
    host: Option<Host>,
    /// The shutdown goes on regardless, and this is told afterwards.
    failure: Cell<Option<Failure>>,
}

impl<'a> Driver<'a> {
    #[cfg_attr(not(feature = "tokio"), expect(unused_variables, reason = "they are the host's"))]
    pub(super) fn new(entered: &'a Entered, options: &Options) -> io::Result<Self> {
        Ok(Self {
            entered,
            #[cfg(feature = "tokio")]
            host: options
                .tokio
                .then(|| Host::start(options, &entered.executor.event_loop))
                .transpose()?,
            failure: Cell::new(None),
        })
    }

    /// Runs `code` where it can reach a hosted tokio, as destructors and exit sources may want to.
    pub(super) fn within<T>(&self, code: impl FnOnce() -> T) -> T {
        #[cfg(feature = "tokio")]
        let _in_tokio = self.host.as_ref().map(|host| host.handle.enter());
        code()
    }

    /// Drops the tasks of a hosted tokio, and waits for its threads for at most `patience`.
    #[cfg_attr(not(feature = "tokio"), expect(unused_variables, reason = "it is the host's"))]
    pub(super) fn stop_hosting(&self, patience: Duration) {
        #[cfg(feature = "tokio")]
        if let Some(host) = &self.host {
            self.attempt(|| {
                host.shut_down(patience);
                Ok(())
            });
        }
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
        #[cfg(feature = "tokio")]
        if let Some(host) = &self.host {
            return host.run_until(done);
        }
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
