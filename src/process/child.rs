//! A started child.

use std::future::poll_fn;
use std::process::{self, ExitStatus, Output};
use std::task::{Context, Poll};
use std::{io, mem};

use rustix::io::Errno;

use super::pipes::Capture;
use super::sigchld::Waiter;
use super::unreaped::{Ending, Interest, News, Unreaped, is_no_child};
use super::{ChildStderr, ChildStdin, ChildStdout, orphans};
use crate::report::warning;
use crate::signal::Signal;
use crate::task::budget;

/// A child process, started by [`Command::spawn`](super::Command::spawn).
///
/// Dropping it never blocks. The process runs on, unless it is to be
/// [killed on drop](super::Command::kill_on_drop), and a running loop reaps it when it ends.
///
/// ```
/// use futures::{AsyncReadExt, AsyncWriteExt};
/// use sdev::process::Command;
/// use std::process::Stdio;
///
/// # sdev::block_on(async {
/// let mut child = Command::new("sort").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
/// child.stdin.take().unwrap().write_all(b"b\na\n").await?;
/// let mut sorted = String::new();
/// child.stdout.take().unwrap().read_to_string(&mut sorted).await?;
/// assert_eq!(sorted, "a\nb\n");
/// assert!(child.wait().await?.success());
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[doc(alias = "sd_event_add_child")]
#[derive(Debug)]
pub struct Child {
    /// The pipe to the child's standard input, if one was asked for.
    pub stdin: Option<ChildStdin>,
    /// The pipe from the child's standard output, if one was asked for.
    pub stdout: Option<ChildStdout>,
    /// The pipe from the child's standard error, if one was asked for.
    pub stderr: Option<ChildStderr>,
    pid: u32,
    state: State,
    kill_on_drop: bool,
}

#[derive(Debug)]
enum State {
    Unreaped(Unreaped),
    Reaped(Ending),
}

/// What [`Child::next_change`] reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// The child was stopped by this signal.
    Stopped(Signal),
    /// The child runs again after a stop.
    Continued,
    /// The child exited or was killed.
    Ended(ExitStatus),
}

impl Child {
    /// Takes over a child that std started, and the pipes that it still has.
    ///
    /// # Errors
    ///
    /// If the child cannot be watched, as for want of a descriptor, the error says why. The child is
    /// then killed and reaped, since nobody would be left to wait for it.
    pub fn from_std(mut child: process::Child) -> io::Result<Self> {
        // If std has reaped it, its number may be another process's by now.
        match try_reap(&mut child) {
            Some(ending) => Self::assemble(&mut child, State::Reaped(ending)),
            None => Self::watch(child),
        }
    }

    /// `from_std` for a child that nobody has waited for.
    pub(super) fn watch(mut child: process::Child) -> io::Result<Self> {
        let state = Unreaped::open(child.id()).map(State::Unreaped);
        // Where SIGCHLD is ignored, a quick child is gone before it can be opened.
        let state = state.or_else(|error| try_reap(&mut child).map(State::Reaped).ok_or(error));
        state.and_then(|state| Self::assemble(&mut child, state)).inspect_err(|_| {
            if try_reap(&mut child).is_none()
                && let Err(error) = child.kill().and_then(|()| child.wait())
                && !is_no_child(&error)
            {
                warning!("cannot end child {}, which cannot be watched: {error}", child.id());
            }
        })
    }

    fn assemble(child: &mut process::Child, state: State) -> io::Result<Self> {
        Ok(Self {
            stdin: child.stdin.take().map(ChildStdin::new).transpose()?,
            stdout: child.stdout.take().map(ChildStdout::new).transpose()?,
            stderr: child.stderr.take().map(ChildStderr::new).transpose()?,
            pid: child.id(),
            state,
            kill_on_drop: false,
        })
    }

    /// The child's process id. Once the child is reaped, another process may have it.
    pub fn id(&self) -> u32 {
        self.pid
    }

    /// Changes whether dropping this kills the process.
    pub fn set_kill_on_drop(&mut self, kill: bool) {
        self.kill_on_drop = kill;
    }

    /// Sends the child a signal.
    ///
    /// # Errors
    ///
    /// `ESRCH` once the child is reaped, `EPERM` if it has become another user's, and `ECHILD` in a
    /// forked copy of the parent.
    #[doc(alias = "sd_event_source_send_child_signal")]
    pub fn signal(&self, signal: Signal) -> io::Result<()> {
        match &self.state {
            State::Unreaped(child) => child.signal(signal),
            State::Reaped(_) => Err(Errno::SRCH.into()),
        }
    }

    /// Sends a signal to every process in the group that the child leads, as it does if it was
    /// started with [`process_group(0)`](super::Command::process_group).
    ///
    /// This works also once the child has ended, but not once it is reaped, since another group
    /// could then have the number. So signal the group before [`wait`](Self::wait) completes.
    ///
    /// ```
    /// use sdev::process::Command;
    /// use sdev::signal::Signal;
    ///
    /// # sdev::block_on(async {
    /// let mut job = Command::new("sh").args(["-c", "sleep 9 | sleep 9"]).process_group(0).spawn()?;
    /// job.signal_group(Signal::KILL)?;
    /// assert!(!job.wait().await?.success());
    /// # std::io::Result::Ok(()) }).unwrap();
    /// ```
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](io::ErrorKind::InvalidInput) if the child leads no group, or this process
    /// is in that group. Otherwise those of [`signal`](Self::signal).
    #[doc(alias = "killpg")]
    pub fn signal_group(&self, signal: Signal) -> io::Result<()> {
        match &self.state {
            State::Unreaped(child) => child.signal_group(signal),
            State::Reaped(_) => Err(Errno::SRCH.into()),
        }
    }

    /// Sends the child `KILL`, and does not wait for it to end. As in std, this does nothing to a
    /// child that has ended already.
    ///
    /// # Errors
    ///
    /// `EPERM` if the child has become another user's, and `ECHILD` in a forked copy of the parent.
    #[doc(alias = "start_kill")]
    pub fn kill(&self) -> io::Result<()> {
        match &self.state {
            State::Unreaped(child) => child.kill(),
            State::Reaped(_) => Ok(()),
        }
    }

    /// Closes [`stdin`](Self::stdin), waits for the child to end and reaps it. Later calls give the
    /// same status.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future does not lose the status. Once it has been polled, `stdin` is closed.
    ///
    /// # Errors
    ///
    /// If `SIGCHLD` is ignored or other code reaps the child, the status can be lost, and before
    /// Linux 6.15 always is; the error says so. In a forked copy of the parent this gives `ECHILD`.
    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        self.stdin = None;
        match self.change(Interest::End).await? {
            Change::Ended(status) => Ok(status),
            change => unreachable!("{change:?} was not asked for"),
        }
    }

    async fn change(&mut self, interest: Interest) -> io::Result<Change> {
        let mut waiter = Waiter::new(interest);
        let mut poll = |cx: &mut Context<'_>| match &mut self.state {
            State::Unreaped(child) => child.poll_news(cx, &mut waiter),
            State::Reaped(ending) => Poll::Ready(Ok(News::Reaped(*ending))),
        };
        match poll_fn(|cx| budget::spend(cx, &mut poll)).await? {
            News::StoppedOrContinued(change) => Ok(change),
            News::Reaped(ending) => self.settle(ending).map(Change::Ended),
        }
    }

    /// Reaps the child and gives its status, if it has ended. This needs no loop.
    ///
    /// # Errors
    ///
    /// Those of [`wait`](Self::wait).
    pub fn try_wait(&mut self) -> io::Result<Option<ExitStatus>> {
        let ending = match &self.state {
            State::Unreaped(child) => child.try_reap()?,
            State::Reaped(ending) => Some(*ending),
        };
        ending.map(|ending| self.settle(ending)).transpose()
    }

    fn settle(&mut self, ending: Ending) -> io::Result<ExitStatus> {
        self.state = State::Reaped(ending);
        ending.ok_or_else(|| {
            io::Error::other(format!(
                "child {} has ended, but its exit status was lost: SIGCHLD is ignored, or other code reaped it",
                self.pid
            ))
        })
    }

    /// Waits until the child stops, continues or ends.
    ///
    /// The kernel keeps only the latest change, so a stop that is over before this asks shows as
    /// [`Continued`](Change::Continued). While it waits, the future is a [listener](crate::signal::Signals) for
    /// `SIGCHLD`.
    ///
    /// ```
    /// use sdev::process::{Change, Command};
    /// use sdev::signal::Signal;
    ///
    /// # sdev::block_on(async {
    /// let mut child = Command::new("sleep").arg("60").kill_on_drop(true).spawn()?;
    /// child.signal(Signal::STOP)?;
    /// assert_eq!(child.next_change().await?, Change::Stopped(Signal::STOP));
    /// # std::io::Result::Ok(()) }).unwrap();
    /// ```
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses no change.
    ///
    /// # Errors
    ///
    /// Those of [`wait`](Self::wait).
    pub async fn next_change(&mut self) -> io::Result<Change> {
        self.change(Interest::AnyChange).await
    }

    /// Closes [`stdin`](Self::stdin), reads both output pipes to their ends, and waits for the
    /// child.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the child and what was read.
    ///
    /// # Errors
    ///
    /// Those of [`wait`](Self::wait) and of reading, and if the output does not fit in memory.
    pub async fn wait_with_output(mut self) -> io::Result<Output> {
        self.stdin = None;
        let mut stdout = Capture::new(self.stdout.take().map(|pipe| pipe.0));
        let mut stderr = Capture::new(self.stderr.take().map(|pipe| pipe.0));
        poll_fn(|cx| match (stdout.poll_to_end(cx)?, stderr.poll_to_end(cx)?) {
            (Poll::Ready(()), Poll::Ready(())) => Poll::Ready(io::Result::Ok(())),
            _ => Poll::Pending,
        })
        .await?;
        Ok(Output { status: self.wait().await?, stdout: stdout.bytes, stderr: stderr.bytes })
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let State::Unreaped(child) = mem::replace(&mut self.state, State::Reaped(None)) else {
            return;
        };
        if self.kill_on_drop
            && !child.is_inherited()
            && let Err(error) = child.kill()
        {
            warning!("cannot kill child {} on drop: {error}", self.pid);
        }
        orphans::reap_eventually(child);
    }
}

fn try_reap(child: &mut process::Child) -> Option<Ending> {
    match child.try_wait() {
        Ok(status) => status.map(Some),
        Err(error) => is_no_child(&error).then_some(None),
    }
}
