//! The shutdown, as one state machine.
//!
//! It begins when `main` returns, the loop is told to exit, a callback panics, or a detached task
//! does under `exit_on_panic`. It then goes through each [`Phase`] in turn. Those that wait share one
//! deadline. When that has passed they wait no more, and a warning names what was cut off.

mod hooks;
mod request;
mod state;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

pub use hooks::on_exit;
pub use request::{Shutdown, exit, shutdown};
use state::Phase;
pub(super) use state::State;

use super::driver::Driver;
use crate::task::label::summary;
use crate::task::run::SharedState;
use crate::task::{self, JoinHandle, lifecycle};
use crate::{Priority, report, time};

/// What the shutdown needs of the main task.
pub(super) trait MainTask {
    fn is_finished(&self) -> bool;

    fn cancel(&self);
}

struct Machine<'a> {
    state: &'a State,
    shared: &'a Arc<SharedState>,
    driver: &'a Driver<'a>,
    main: &'a dyn MainTask,
    deadline: Duration,
    began: Instant,
    /// Ends at the deadline. It is started by the first phase that has to wait.
    timer: Option<JoinHandle<()>>,
}

/// Takes the shutdown from its beginning to its end.
pub(super) fn run(state: &State, driver: &Driver<'_>, main: &dyn MainTask, deadline: Duration) {
    let (shared, began) = (&state.shared, Instant::now());
    let mut machine = Machine { state, shared, driver, main, deadline, began, timer: None };
    // The loop of a forked child's parent is the parent's to shut down.
    while state.phase.get() != Phase::Done && !driver.event_loop().is_inherited() {
        state.phase.set(machine.step(state.phase.get()));
    }
}

impl Machine<'_> {
    /// Does the work of a phase, and gives the next.
    fn step(&mut self, phase: Phase) -> Phase {
        match phase {
            Phase::Running => self.begin(),
            Phase::Notifying => self.let_tasks_hear(),
            Phase::DrainingMain => self.wait_for_main(),
            Phase::Hooks => self.run_next_hooks(),
            Phase::Guards => self.wait_for_guards(),
            Phase::DroppingTasks => self.drop_tasks(),
            Phase::ExitSources => self.run_exit_sources(),
            Phase::LastGuards => self.wait_for_last_guards(),
            Phase::Done => Phase::Done,
        }
    }

    fn begin(&mut self) -> Phase {
        self.shared.is_stopping.store(true, SeqCst);
        let event_loop = self.driver.event_loop();
        if event_loop.exit_code().is_none() {
            self.driver.attempt(|| event_loop.exit(0));
        }
        Phase::Notifying
    }

    fn let_tasks_hear(&mut self) -> Phase {
        if self.driver.event_loop().has_exit_wakers() {
            // The request to exit has woken them, so this task is behind them in the queue.
            let last = task::Builder::new().name("shutdown").priority(Priority::NORMAL);
            let last = last.spawn(async {});
            if !self.wait_until(&|| last.is_finished()) {
                last.abort();
                report::warning!("more urgent tasks did not finish within {:?}", self.deadline);
            }
        }
        Phase::DrainingMain
    }

    fn wait_for_main(&mut self) -> Phase {
        let main = self.main;
        if self.shared.main_drains.load(SeqCst) && !self.wait_until(&|| main.is_finished()) {
            let (deadline, place) = (self.deadline, self.state.main_location);
            report::warning!("main did not finish within {deadline:?}; it was started at {place}");
        }
        Phase::Hooks
    }

    fn run_next_hooks(&mut self) -> Phase {
        let Some(group) = hooks::start_most_urgent(self.state) else { return Phase::Guards };
        let finished = std::cell::Cell::new(0);
        // Each hook is passed over once, however often this is asked.
        let all_finished = || {
            let newly = group[finished.get()..].iter().take_while(|(hook, _)| hook.is_finished());
            finished.set(finished.get() + newly.count());
            finished.get() == group.len()
        };
        if self.wait_until(&all_finished) {
            return Phase::Hooks;
        }
        let late = group.iter().filter(|(hook, _)| !hook.is_finished()).map(|(_, place)| place);
        let (deadline, places) = (self.deadline, summary(late));
        report::warning!(
            "an exit hook did not finish within {deadline:?}; it was added at {places}"
        );
        Phase::Guards
    }

    fn wait_for_guards(&mut self) -> Phase {
        if self.shared.await_present_guards() && !self.is_overdue() {
            let shared = Arc::clone(self.shared);
            let gone = std::future::poll_fn(move |cx| shared.poll_guards_gone(cx));
            let gone = task::Builder::internal("wait for shutdown guards").spawn(gone);
            // Those that are left are named in the last phase.
            self.wait_until(&|| gone.is_finished());
        }
        // Guarded work may have added a hook.
        if self.state.has_hooks() && !self.is_overdue() {
            Phase::Hooks
        } else {
            Phase::DroppingTasks
        }
    }

    fn drop_tasks(&mut self) -> Phase {
        self.main.cancel();
        hooks::drop_unstarted(self.state);
        self.driver.attempt(|| {
            lifecycle::close(&self.driver.entered.executor);
            Ok(())
        });
        // After sdev's, so that a blocking job of tokio's that waits for one of those is let go.
        self.driver.stop_hosting(self.patience());
        Phase::ExitSources
    }

    fn run_exit_sources(&mut self) -> Phase {
        self.driver.run_exit_sources();
        Phase::LastGuards
    }

    fn wait_for_last_guards(&mut self) -> Phase {
        if let Err(places) = self.shared.wait_for_last_guards(self.patience()) {
            let deadline = self.deadline;
            report::warning!(
                "guarded work did not finish within {deadline:?}; the guard was taken at {places}"
            );
        }
        Phase::Done
    }

    /// Runs the loop until `done`. Gives `false` if the deadline comes first, or the loop fails.
    fn wait_until(&mut self, done: &dyn Fn() -> bool) -> bool {
        if !done() {
            let start =
                || task::Builder::internal("exit deadline").spawn(time::sleep(self.deadline));
            let timer = self.timer.get_or_insert_with(start);
            self.driver.persist_until(&|| done() || timer.is_finished());
        }
        done()
    }

    fn is_overdue(&self) -> bool {
        self.timer.as_ref().is_some_and(JoinHandle::is_finished)
    }

    /// The real time that is left, for the waits that block the thread. Destructors may have begun the
    /// last writes only after the deadline, so these get a moment in any case.
    fn patience(&self) -> Duration {
        const GRACE: Duration = Duration::from_millis(100);
        self.deadline.saturating_sub(self.began.elapsed()).max(GRACE.min(self.deadline))
    }
}
