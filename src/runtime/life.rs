//! Start-up, the main task, and the steps of the shutdown.

use std::any::Any;
use std::cell::Cell;
use std::io;
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::rc::Rc;

use super::shutdown::MAIN;
use super::signals::{Main, shut_down_on_signal};
use super::{Builder, hooks};
use crate::Priority;
use crate::error::Doing;
use crate::event::clock::{Pause, micros_up};
use crate::event::watchdog;
use crate::service::activation;
use crate::service::outbox::Courier;
use crate::task::block_on::{Root, enter, resume_if_panic, with_root};
use crate::task::executor::Executor;
use crate::task::{self, JoinError};
use crate::time::sleep::CHOSEN_ACCURACY;

/// How a program's loop ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome<T> {
    /// `main` returned this, and nobody asked to exit with a code other than 0.
    Returned(T),
    /// The loop was told to exit with this code. [`#[sdev::main]`](crate::main) ends the process
    /// with it, or with 1 if it lies outside 0 to 255.
    Exited(i32),
}

enum Failure {
    Error(io::Error),
    Panic(Box<dyn Any + Send>),
}

/// Undoes what the runtime did to the thread, however it ends.
struct Life {
    executor: Rc<Executor>,
    /// The first thing that went wrong. The shutdown goes on regardless.
    failure: Cell<Option<Failure>>,
    _pause: Option<Pause>,
}

impl Drop for Life {
    fn drop(&mut self) {
        self.executor.close();
        hooks::close();
        self.executor.event_loop.resign_as_default();
        CHOSEN_ACCURACY.set(0);
        MAIN.take();
    }
}

#[track_caller]
pub(super) fn run<F: Future>(options: &Builder, main: F) -> io::Result<Outcome<F::Output>> {
    let location = Location::caller();
    activation::claim();
    let executor = enter()?;
    executor.hold();
    let life = Life {
        executor: Rc::clone(&executor),
        failure: Cell::new(None),
        _pause: options.start_paused.then(Pause::new),
    };
    let event_loop = &executor.event_loop;
    let _courier = Courier::new(executor.home, options.exit_deadline)?;
    hooks::open();
    CHOSEN_ACCURACY.set(micros_up(options.timer_accuracy));
    event_loop.set_stall_warning(options.stall_warning);
    // `set_watchdog` gives a bare errno, where this names the variable.
    if options.watchdog != Some(false) && watchdog::requested_period()?.is_some() {
        event_loop.set_watchdog(true).doing("feed the watchdog")?;
    }
    let ends_process = options.ends_process;
    if options.shutdown_on_signal {
        shut_down_on_signal(event_loop.clone(), ends_process)?;
    }

    let main = Main { future: main, ends_process };
    let exit_on_panic = options.exit_on_panic == Some(true);
    let result = with_root(main, location, |main| {
        MAIN.set(Some((main.id(), false)));
        let is_over = || {
            main.is_finished()
                || event_loop.exit_code().is_some()
                || (exit_on_panic && executor.has_unjoined_panic())
        };
        life.attempt(|| event_loop.run_until(is_over));
        if ends_process && !main.is_finished() {
            crate::signal::swallow_until_exit();
        }
        life.wind_down(options, main);
        main.take_result()
    });
    hooks::close();
    if !event_loop.is_inherited() {
        life.persist(|| event_loop.run_to_exit().map(drop));
    }

    let output = result.map(|result| result.map_err(resume_if_panic)).transpose();
    match life.failure.take() {
        Some(Failure::Panic(panic)) => resume_unwind(panic),
        Some(Failure::Error(error)) => return Err(error).doing("run the event loop"),
        None => {}
    }
    if exit_on_panic && let Some(panic) = executor.take_unjoined_panic() {
        resume_unwind(JoinError::into_panic(panic));
    }
    Ok(match (output?, event_loop.exit_code().unwrap_or(0)) {
        (Some(output), 0) => Outcome::Returned(output),
        (_, code) => Outcome::Exited(code),
    })
}

impl Life {
    /// Tells whether the step panicked.
    fn attempt(&self, step: impl FnOnce() -> io::Result<()>) -> bool {
        let failure = match catch_unwind(AssertUnwindSafe(step)) {
            Ok(result) => result.err().map(Failure::Error),
            Err(panic) => Some(Failure::Panic(panic)),
        };
        let panicked = matches!(failure, Some(Failure::Panic(_)));
        self.failure.set(self.failure.take().or(failure));
        panicked
    }

    /// Runs the loop again after a callback's panic, which has turned its source off.
    fn persist(&self, run: impl Fn() -> io::Result<()>) {
        while self.attempt(&run) {}
    }

    /// The part of the shutdown in which tasks still run.
    fn wind_down<T>(&self, options: &Builder, main: &Root<T>) {
        let event_loop = &self.executor.event_loop;
        if event_loop.is_inherited() {
            return;
        }
        if event_loop.exit_code().is_none() {
            self.attempt(|| event_loop.exit(0));
        }
        let main_is_closing = || MAIN.get().is_some_and(|(_, knows)| knows) && !main.is_finished();
        if !event_loop.has_exit_wakers() && !main_is_closing() && !hooks::any() {
            return;
        }

        let helper = |name: &str, priority| task::Builder::new().name(name).priority(priority);
        let deadline = crate::time::sleep(options.exit_deadline);
        let deadline = helper("exit deadline", Priority::FIRST).spawn(deadline);
        let wait_for = |what: &str, done: &dyn Fn() -> bool| {
            self.persist(|| event_loop.run_until(|| done() || deadline.is_finished()));
            if !done() {
                log::warn!("{what} did not finish within {:?}", options.exit_deadline);
            }
            done()
        };

        if event_loop.has_exit_wakers() {
            let behind_them = helper("shutdown", Priority::NORMAL).spawn(async {});
            wait_for("more urgent tasks", &|| behind_them.is_finished());
        }
        wait_for("main", &|| !main_is_closing());
        while let Some(group) = hooks::start_next() {
            if !wait_for("an exit hook", &|| group.iter().all(|hook| hook.is_finished())) {
                break;
            }
        }
    }
}
