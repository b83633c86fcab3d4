//! One iteration of the loop: prepare, wait, dispatch.

use std::io;
use std::panic::resume_unwind;
use std::time::Duration;

use rustix::io::Errno;

use super::Loop;
use super::look::Outcome;
use super::reactor::Reactor;

/// Where a loop is in its iteration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// Between iterations: ready for [`Loop::prepare`].
    Initial,
    /// Running prepare callbacks.
    Preparing,
    /// Ready for [`Loop::wait`].
    Armed,
    /// Ready for [`Loop::dispatch`].
    Pending,
    /// Running a callback or a task.
    Running,
    /// Running an exit source.
    Exiting,
    /// All exit sources have run. The loop is of no further use.
    Finished,
}

impl Loop {
    /// Begins an iteration: runs the prepare callbacks and arms the timers. Tells whether there
    /// is work for [`dispatch`](Self::dispatch); if not, [`wait`](Self::wait) comes next.
    ///
    /// # Errors
    ///
    /// `EBUSY` unless the state is [`Initial`](State::Initial), and those of `wait`.
    #[doc(alias = "sd_event_prepare")]
    pub fn prepare(&self) -> io::Result<bool> {
        self.step(State::Initial, Reactor::prepare)
    }

    /// Waits for events, for ever if `timeout` is `None`. Tells whether there is work for
    /// [`dispatch`](Self::dispatch); if not, the iteration is over.
    ///
    /// # Errors
    ///
    /// `EBUSY` unless the state is [`Armed`](State::Armed). `ECHILD` if a watched child was reaped
    /// by someone else. No event is lost by an error.
    #[doc(alias = "sd_event_wait")]
    pub fn wait(&self, timeout: Option<Duration>) -> io::Result<bool> {
        self.step(State::Armed, |reactor| reactor.wait(timeout))
    }

    /// Runs the most urgent pending source. Gives `false` if the loop has now finished.
    ///
    /// # Errors
    ///
    /// `EBUSY` unless the state is [`Pending`](State::Pending).
    #[doc(alias = "sd_event_dispatch")]
    pub fn dispatch(&self) -> io::Result<bool> {
        self.step(State::Pending, |reactor| Ok(reactor.dispatch()))
    }

    /// Runs one iteration, and tells whether it came as far as dispatching.
    ///
    /// # Errors
    ///
    /// As [`prepare`](Self::prepare).
    #[doc(alias = "sd_event_run")]
    pub fn run(&self, timeout: Option<Duration>) -> io::Result<bool> {
        self.step(State::Initial, |reactor| {
            let pending = reactor.prepare()? || reactor.wait(timeout)?;
            if pending {
                reactor.dispatch();
            }
            Ok(pending)
        })
    }

    /// Runs the loop until it has finished, and gives the exit code.
    ///
    /// This is faster than calling [`run`](Self::run) over and over, since it asks the kernel only
    /// when the answer could change what runs next.
    ///
    /// # Errors
    ///
    /// As [`prepare`](Self::prepare), but a finished loop gives `EBUSY`.
    #[doc(alias = "sd_event_loop")]
    pub fn run_to_exit(&self) -> io::Result<i32> {
        self.0.check_process()?;
        if self.state() == State::Finished {
            return Err(Errno::BUSY.into());
        }
        self.run_while(|| self.state() != State::Finished)?;
        Ok(self.exit_code().unwrap_or_default())
    }

    /// Runs the loop until `done`, leaving a request to exit for later.
    pub(crate) fn run_until(&self, done: impl Fn() -> bool) -> io::Result<()> {
        struct Hold<'a>(&'a Reactor, bool);
        impl Drop for Hold<'_> {
            fn drop(&mut self) {
                self.0.exit_held.set(self.1);
            }
        }
        let _hold = Hold(&self.0, self.0.exit_held.replace(true));
        self.run_while(|| !done())
    }

    fn run_while(&self, go_on: impl Fn() -> bool) -> io::Result<()> {
        self.step(State::Initial, |reactor| {
            reactor.last_look.outdate();
            while go_on() && !reactor.has_panicked() {
                reactor.check_process()?;
                reactor.turn(&go_on)?;
            }
            Ok(())
        })
    }

    /// Whether one of the loop's callbacks or tasks is running, somewhere up the stack.
    pub(crate) fn is_stepping(&self) -> bool {
        self.0.stepping.get()
    }

    /// Whether a foreign loop waits on the descriptor, and so misses work that does not show there.
    #[inline]
    pub(crate) fn is_awaited_outside(&self) -> bool {
        !self.0.stepping.get() && self.state() == State::Armed
    }

    #[inline]
    fn step<T>(&self, from: State, step: impl FnOnce(&Reactor) -> io::Result<T>) -> io::Result<T> {
        struct Stepping<'a>(&'a Reactor);
        impl Drop for Stepping<'_> {
            fn drop(&mut self) {
                // Still set only if the step is unwinding.
                if self.0.stepping.replace(false) && self.0.state.get() != State::Finished {
                    self.0.state.set(State::Initial);
                }
            }
        }

        let reactor = &*self.0;
        reactor.check_process()?;
        reactor.check_open()?;
        if reactor.state.get() != from || reactor.stepping.get() {
            return Err(Errno::BUSY.into());
        }
        // Only C can bring a loop to another thread.
        if from == State::Initial && reactor.tid.is_some() && !self.is_thread_default() {
            return Err(Errno::REMOTEIO.into());
        }
        reactor.stepping.set(true);
        let _stepping = Stepping(reactor);
        let result = step(reactor);
        if let Some(panic) = reactor.panic.take() {
            resume_unwind(panic);
        }
        reactor.stepping.set(false);
        result
    }
}

impl Reactor {
    fn prepare(&self) -> io::Result<bool> {
        if self.begin_iteration() {
            self.arm_clocks();
            self.state.set(State::Armed);
            if !self.has_work() {
                return Ok(false);
            }
            // An expiry callback makes a wait report nothing, whatever is pending. The second wait
            // also sees what that callback has done.
            let mut pending = self.wait(Some(Duration::ZERO))?;
            while !pending && self.has_pending() {
                self.state.set(State::Armed);
                pending = self.wait(Some(Duration::ZERO))?;
            }
            if !pending {
                self.arm_clocks();
                self.state.set(State::Armed);
                return Ok(false);
            }
        }
        self.state.set(State::Pending);
        Ok(true)
    }

    #[inline(always)]
    fn wait(&self, timeout: Option<Duration>) -> io::Result<bool> {
        let outcome = if self.is_exiting() { Ok(Outcome::Interrupted) } else { self.look(timeout) };
        let pending = outcome.map(|outcome| match outcome {
            Outcome::Interrupted => true,
            Outcome::LimitExpired => false,
            Outcome::Complete => self.has_pending(),
        });
        self.state.set(if matches!(pending, Ok(true)) { State::Pending } else { State::Initial });
        pending
    }

    /// An iteration of a loop that runs freely.
    #[inline(always)]
    fn turn(&self, go_on: impl Fn() -> bool) -> io::Result<()> {
        if self.begin_iteration() && !self.is_exiting() {
            self.state.set(State::Armed);
            if !self.skip_look() {
                if !self.has_work() {
                    // A prepare callback may have brought about what the caller waits for.
                    if !go_on() {
                        self.state.set(State::Initial);
                        return Ok(());
                    }
                    self.arm_clocks();
                }
                if !self.wait(None)? {
                    return Ok(());
                }
            }
        }
        self.dispatch();
        Ok(())
    }

    /// Gives `false` if the loop is exiting instead.
    #[inline(always)]
    fn begin_iteration(&self) -> bool {
        if self.exit_on_idle.get() && self.exit_code.get().is_none() && self.is_idle() {
            self.request_exit(0);
        }
        if self.is_exiting() {
            return false;
        }
        self.iteration.set(self.iteration.get() + 1);
        if !self.prepares.borrow().is_empty() {
            self.state.set(State::Preparing);
            self.run_prepare_callbacks();
        }
        if !self.before_wait.borrow().is_empty() {
            self.run_before_wait();
        }
        true
    }

    fn run_before_wait(&self) {
        for node in self.before_wait.take().into_iter().filter_map(|id| self.find(id)) {
            node.kind.before_wait(self, &node);
        }
    }

    #[inline]
    pub(super) fn is_exiting(&self) -> bool {
        self.exit_code.get().is_some() && !self.exit_held.get()
    }

    fn is_idle(&self) -> bool {
        self.busy.get() == 0 && !self.has_pending()
    }

    #[inline]
    pub(super) fn has_pending(&self) -> bool {
        self.ready.borrow().first().is_some()
    }

    /// Whether the loop must not sleep.
    #[inline]
    pub(super) fn has_work(&self) -> bool {
        self.has_pending() || self.has_unseen_events()
    }

    /// Whether events wait that the kernel will not report again.
    #[inline]
    pub(super) fn has_unseen_events(&self) -> bool {
        self.children.is_scan_due() || self.inotifies.has_buffered()
    }
}
