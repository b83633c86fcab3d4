//! A runtime's run from start to end: start-up, the main task, the shutdown and the outcome.

use std::io;
use std::panic::{Location, resume_unwind};
use std::rc::Rc;
use std::sync::Arc;

use super::driver::Driver;
use super::options::Options;
use super::shutdown::{self, MainTask};
use super::signals::{Main, shut_down_on_signal};
use crate::error::Doing;
use crate::event::clock::{Pause, micros_up};
use crate::event::{Loop, watchdog};
use crate::service::{FlushGuard, activation};
use crate::sync::lock;
use crate::task::block_on::{Root, resume_if_panic, with_root};
use crate::task::enter::enter;
use crate::task::run::RuntimeState;
use crate::task::{JoinError, context};

/// How a program's loop ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome<T> {
    /// `main` returned this, and nobody asked to exit with a code other than 0.
    Returned(T),
    /// The loop was told to exit with this code. [`#[sdev::main]`](crate::main) ends the process
    /// with it, or with 1 if it lies outside 0 to 255.
    Exited(i32),
}

#[track_caller]
pub(super) fn run<F: Future>(options: &Options, main: F) -> io::Result<Outcome<F::Output>> {
    let location = Location::caller();
    options.check()?;
    activation::adopt();
    let state = Rc::new(shutdown::State::new(location));
    let runtime = RuntimeState { shared: Arc::clone(&state.shared), shutdown: state.clone() };
    let entered = enter(Some(runtime))?;
    let (event_loop, unjoined_panic) =
        (&entered.executor.event_loop, &entered.run().unjoined_panic);
    let _pause = options.start_paused.then(Pause::new);
    let _notifications = FlushGuard::new(entered.executor.id, options.exit_deadline)?;
    apply(options, event_loop)?;

    let driver = Driver::new(&entered, options)?;
    let exit_on_panic = options.exit_on_panic == Some(true);
    let main = Main { future: main, ends_process: options.ends_process };
    let result = with_root(main, location, |main| {
        state.main.set(Some(main.id()));
        driver.run_until(&|| {
            main.is_finished()
                || event_loop.exit_code().is_some()
                || (exit_on_panic && unjoined_panic.borrow().is_some())
        });
        if options.ends_process && !main.is_finished() {
            crate::signal::swallow_until_exit();
        }
        driver.within(|| shutdown::run(&state, &driver, main, options.exit_deadline));
        // A `main` that the shutdown has dropped has no result.
        main.take_result().filter(|it| !it.as_ref().is_err_and(JoinError::is_plain_cancellation))
    });

    let output = result.map(|result| result.map_err(resume_if_panic)).transpose();
    driver.finish()?;
    if exit_on_panic && let Some(panic) = unjoined_panic.take() {
        resume_unwind(panic.into_panic());
    }
    let code = lock(&state.shared.unheard_exit).take().or(event_loop.exit_code());
    Ok(match (output?, code.unwrap_or(0)) {
        (Some(output), 0) => Outcome::Returned(output),
        (_, code) => Outcome::Exited(code),
    })
}

fn apply(options: &Options, event_loop: &Loop) -> io::Result<()> {
    context::with(|context| context.timer_accuracy.set(micros_up(options.timer_accuracy)));
    event_loop.set_stall_warning(options.stall_warning);
    // `set_watchdog` gives a bare errno, where this names the variable.
    if options.watchdog != Some(false) && watchdog::requested_period()?.is_some() {
        event_loop.set_watchdog(true).doing("feed the watchdog")?;
    }
    if options.shutdown_on_signal {
        shut_down_on_signal(event_loop.clone(), options.ends_process)?;
    }
    Ok(())
}

impl<T> MainTask for Root<T> {
    fn is_finished(&self) -> bool {
        Root::is_finished(self)
    }

    fn cancel(&self) {
        Root::cancel(self);
    }
}
