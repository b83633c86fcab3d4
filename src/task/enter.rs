//! Beginning and ending a run.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use super::executor::Executor;
use super::keep_alive::KeepAlive;
use super::run::{Run, RunState, RuntimeState};
use super::{context, lifecycle};
use crate::sys::fork::Process;

/// A run that is under way. Dropping it ends the run.
pub(crate) struct Entered {
    pub(crate) executor: Rc<Executor>,
    _keep_alive: KeepAlive,
    state: StateGuard,
}

/// Puts the context back as it was.
struct StateGuard {
    run: Rc<Run>,
    before: RunState,
    /// Runs nest when a destructor that the outer one calls has a `block_on` of its own.
    is_nested: bool,
    timer_accuracy_before: u64,
}

/// Begins a run: a runtime's, or else that of a `block_on`.
///
/// # Panics
///
/// If this thread's loop is running.
#[track_caller]
pub(crate) fn enter(runtime: Option<RuntimeState>) -> io::Result<Entered> {
    let running = context::is_loop_running();
    assert!(!running, "this thread's loop is running already: `.await` the future instead");
    let state = StateGuard::new(runtime)?;
    let executor = lifecycle::ensure_executor()?;
    let event_loop = &executor.event_loop;
    if !state.is_nested && event_loop.exit_code().is_some() {
        event_loop.forget_earlier_exit_request();
        let is_withdrawn = event_loop.exit_code().is_none();
        executor.withdrawn_exits.set(executor.withdrawn_exits.get() + u64::from(is_withdrawn));
    }
    Ok(Entered { _keep_alive: KeepAlive::new(&executor), executor, state })
}

impl Entered {
    pub(crate) fn run(&self) -> &Run {
        &self.state.run
    }

    /// Calls `turn_the_loop`, and meanwhile has the context say that the loop is running.
    pub(crate) fn drive<T>(&self, turn_the_loop: impl FnOnce() -> T) -> T {
        struct Driving<'a>(&'a Cell<bool>);
        impl Drop for Driving<'_> {
            fn drop(&mut self) {
                self.0.set(false);
            }
        }
        self.run().is_driving.set(true);
        let _driving = Driving(&self.run().is_driving);
        turn_the_loop()
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        let event_loop = &self.executor.event_loop;
        if self.run().runtime.is_some() && !self.state.shares_its_run() {
            lifecycle::close(&self.executor);
            event_loop.resign_as_default();
        } else if !self.state.is_nested {
            event_loop.leave_exit_request_behind();
        }
    }
}

impl StateGuard {
    fn new(runtime: Option<RuntimeState>) -> io::Result<Self> {
        let (outer, owner) = (context::run(), Process::current()?);
        let is_nested = outer.is_some();
        Ok(context::with(|context| {
            let run = outer.filter(|_| runtime.is_none()).unwrap_or_else(|| {
                let serial = context.runs_begun.replace(context.runs_begun.get() + 1);
                let (is_driving, unjoined_panic) = (Cell::new(false), RefCell::new(None));
                Rc::new(Run { serial, owner, is_driving, unjoined_panic, runtime })
            });
            let before = context.run.replace(RunState::Entered(Rc::clone(&run)));
            Self { run, before, is_nested, timer_accuracy_before: context.timer_accuracy.get() }
        }))
    }

    /// Whether this is a nested `block_on`, which is part of the outer run.
    fn shares_its_run(&self) -> bool {
        matches!(&self.before, RunState::Entered(outer) if Rc::ptr_eq(outer, &self.run))
    }
}

impl Drop for StateGuard {
    fn drop(&mut self) {
        let after = match std::mem::take(&mut self.before) {
            outer @ RunState::Entered(_) => outer,
            // A runtime leaves nothing in place.
            _ if self.run.runtime.is_some() => RunState::Never,
            _ => RunState::Between,
        };
        context::with(|context| {
            context.timer_accuracy.set(self.timer_accuracy_before);
            context.run.replace(after);
        });
    }
}
