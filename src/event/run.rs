//! The ways to run a loop: in single steps, or freely.

use std::io;
#[cfg(feature = "tokio")]
use std::task::Waker;
use std::time::Duration;

use rustix::io::Errno;

use super::event_loop::Loop;
use super::iteration;
#[cfg(feature = "tokio")]
use super::iteration::hosted::{self, Stop};
use super::progress::State;
use super::reactor::Reactor;

impl Loop {
    /// Begins an iteration: runs the prepare callbacks and arms the timers. Tells whether there
    /// is work for [`dispatch`](Self::dispatch); if not, [`wait`](Self::wait) comes next.
    ///
    /// # Errors
    ///
    /// `EBUSY` unless the state is [`Initial`](State::Initial), and those of `wait`.
    #[doc(alias = "sd_event_prepare")]
    pub fn prepare(&self) -> io::Result<bool> {
        self.step(State::Initial, iteration::prepare)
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
        self.step(State::Armed, |reactor| iteration::wait(reactor, timeout))
    }

    /// Runs the most urgent pending source. Gives `false` if the loop has now finished.
    ///
    /// # Errors
    ///
    /// `EBUSY` unless the state is [`Pending`](State::Pending).
    #[doc(alias = "sd_event_dispatch")]
    pub fn dispatch(&self) -> io::Result<bool> {
        self.step(State::Pending, |reactor| Ok(iteration::dispatch(reactor)))
    }

    /// Runs one iteration, and tells whether it came as far as dispatching.
    ///
    /// # Errors
    ///
    /// As [`prepare`](Self::prepare).
    #[doc(alias = "sd_event_run")]
    pub fn run(&self, timeout: Option<Duration>) -> io::Result<bool> {
        self.step(State::Initial, |reactor| {
            let pending = iteration::prepare(reactor)? || iteration::wait(reactor, timeout)?;
            if pending {
                iteration::dispatch(reactor);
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
        self.run_freely(&|| self.state() == State::Finished)?;
        Ok(self.exit_code().unwrap_or_default())
    }

    /// Runs the loop until `done`, leaving a request to exit for later.
    pub(crate) fn run_until(&self, done: &dyn Fn() -> bool) -> io::Result<()> {
        let _suspension = self.0.exit.suspend();
        self.run_freely(done)
    }

    fn run_freely(&self, done: &dyn Fn() -> bool) -> io::Result<()> {
        self.step(State::Initial, |reactor| {
            reactor.last_poll.outdate();
            while !done() && !reactor.progress.has_panicked() {
                reactor.check_process()?;
                iteration::iterate(reactor, done)?;
            }
            Ok(())
        })
    }

    /// `run_until` that stops where the loop would sleep. The caller then waits for an edge on
    /// `epoll`, or for `waker`, which hears of new work and timers until the next step. With
    /// `kernel_is_quiet`, it has just seen that the descriptor is not readable, which saves a poll.
    #[cfg(feature = "tokio")]
    pub(crate) fn run_without_sleeping(
        &self,
        kernel_is_quiet: bool,
        done: impl Fn() -> bool,
        waker: &Waker,
    ) -> io::Result<Stop> {
        let _suspension = self.0.exit.suspend();
        self.step(State::Initial, |reactor| {
            let stop = hosted::run(reactor, kernel_is_quiet, done);
            reactor.progress.set_state(State::Initial);
            if let Ok(Stop::Idle { .. }) = stop {
                reactor.scheduler.set_sleeper(Some(waker.clone()));
            }
            stop
        })
    }

    /// Whether one of the loop's callbacks or tasks is running, somewhere up the stack.
    pub(crate) fn is_stepping(&self) -> bool {
        self.0.progress.is_stepping()
    }

    /// Whether a foreign loop waits on the descriptor, and so misses work that does not show there.
    #[inline]
    pub(crate) fn is_awaited_outside(&self) -> bool {
        !self.is_stepping() && self.state() == State::Armed
    }

    #[inline]
    fn step<T>(&self, from: State, step: impl FnOnce(&Reactor) -> io::Result<T>) -> io::Result<T> {
        let reactor = &*self.0;
        reactor.check_process()?;
        reactor.check_open()?;
        if self.state() != from || self.is_stepping() {
            return Err(Errno::BUSY.into());
        }
        // Only C can bring a loop to another thread.
        if from == State::Initial && reactor.usage.tid.is_some() && !reactor.is_thread_default() {
            return Err(Errno::REMOTEIO.into());
        }
        #[cfg(feature = "tokio")]
        reactor.scheduler.set_sleeper(None);
        reactor.progress.step(|| {
            reactor.busy_time.begin(super::clock::uptime);
            let result = step(reactor);
            reactor.busy_time.end();
            result
        })
    }
}
