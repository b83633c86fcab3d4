//! A child that is not reaped yet, as the kernel shows it.
//!
//! Each call goes through the child's pidfd, or where a sandbox refuses that, by its number. The
//! number is safe for as long as the child is unreaped, since until then no other process gets it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::task::{Context, Poll};

use libc::{WCONTINUED, WEXITED, WNOHANG, WNOWAIT, WSTOPPED, c_int};
use rustix::io::Errno;

use super::Change;
use super::sigchld::Waiter;
use crate::error::Doing;
use crate::io::{Direction, Registration};
use crate::signal::Signal;
use crate::sys::child as sys;
use crate::sys::exit_record::{ExitRecord, exit_record};
use crate::sys::fork::Process;
use crate::sys::is_refusal;

/// How a child ended. `None` if its status was lost.
pub(super) type Ending = Option<ExitStatus>;

/// Which changes of a child are of interest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Interest {
    End,
    AnyChange,
}

impl Interest {
    pub(super) fn wait_options(self) -> c_int {
        match self {
            Self::End => WEXITED | WNOHANG,
            Self::AnyChange => WEXITED | WSTOPPED | WCONTINUED | WNOHANG,
        }
    }
}

/// What the kernel has told of a child, and will not tell again.
pub(super) enum News {
    StoppedOrContinued(Change),
    Reaped(Ending),
}

#[derive(Debug)]
pub(super) struct Unreaped {
    /// Made by the first wait, so that starting a child needs no loop.
    registration: Option<Registration>,
    pidfd: Option<OwnedFd>,
    pid: u32,
    parent: Process,
}

impl Unreaped {
    pub(super) fn open(pid: u32) -> io::Result<Self> {
        let pidfd = match sys::open_pidfd(pid) {
            Err(error) if is_refusal(&error) => None,
            opened => Some(opened.doing("watch the child with pidfd_open")?),
        };
        Ok(Self { registration: None, pidfd, pid, parent: Process::current()? })
    }

    pub(super) fn pid(&self) -> u32 {
        self.pid
    }

    /// Whether this is a copy, made by a fork, of the parent's handle.
    pub(super) fn is_inherited(&self) -> bool {
        !self.parent.is_current()
    }

    /// Stops keeping the loop alive that last waited.
    pub(super) fn leave_loop(&mut self) {
        self.registration = None;
    }

    /// Gives `None` if there is no pidfd, or `call` is refused.
    fn through_pidfd<T>(
        &self,
        call: impl FnOnce(BorrowedFd<'_>) -> io::Result<T>,
    ) -> Option<io::Result<T>> {
        Some(call(self.pidfd.as_ref()?.as_fd())).filter(|it| !it.as_ref().is_err_and(is_refusal))
    }

    pub(super) fn signal(&self, signal: Signal) -> io::Result<()> {
        self.parent.check_current()?;
        self.through_pidfd(|pidfd| sys::send_signal(pidfd, signal, None, 0)).unwrap_or_else(|| {
            self.check_unreaped()?;
            sys::kill(self.pid, signal)
        })
    }

    pub(super) fn signal_group(&self, signal: Signal) -> io::Result<()> {
        self.parent.check_current()?;
        self.check_unreaped()?;
        let group_of = |pid| sys::group_of(pid).doing("learn the child's process group");
        let reason = if group_of(self.pid)? != self.pid {
            "it leads none: start it with `process_group(0)`"
        } else if group_of(std::process::id())? == self.pid {
            "this process has joined it"
        } else {
            let sent = self.through_pidfd(|pidfd| sys::send_signal_to_group(pidfd, signal));
            return sent.unwrap_or_else(|| sys::kill_group(self.pid, signal));
        };
        let message = format!("cannot signal the process group of child {}: {reason}", self.pid);
        Err(io::Error::new(io::ErrorKind::InvalidInput, message))
    }

    /// Gives `ESRCH` if the kernel or other code has reaped the child, so that its number is free.
    fn check_unreaped(&self) -> io::Result<()> {
        match self.wait(WEXITED | WNOHANG | WNOWAIT) {
            Err(error) if is_no_child(&error) => Err(Errno::SRCH.into()),
            // Only `waitid` can ask without reaping. Where it is refused, go by the number as std
            // does, unless the kernel may have freed it.
            Err(error) if is_refusal(&error) && !sys::kernel_reaps_children()? => Ok(()),
            asked => asked.map(drop).doing("ask for the child's state with waitid"),
        }
    }

    /// Succeeds also if the child is gone already.
    pub(super) fn kill(&self) -> io::Result<()> {
        match self.signal(Signal::KILL) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::SRCH) => Ok(()),
            result => result,
        }
    }

    fn wait(&self, options: c_int) -> io::Result<Option<ExitStatus>> {
        let info = match self.through_pidfd(|pidfd| sys::wait(pidfd, options)) {
            Some(info) => info,
            None if self.pidfd.as_ref().is_some_and(|pidfd| sys::is_reaped(pidfd.as_fd())) => {
                Err(Errno::CHILD.into())
            }
            None if options & WNOWAIT != 0 => sys::wait_by_number(Some(self.pid), options),
            None => return sys::waitpid(self.pid, options & !WEXITED),
        };
        Ok(info?.map(|info| info.status()))
    }

    /// Takes the child's latest change, if there is one of interest. An end reaps it.
    fn take_news(&self, interest: Interest) -> io::Result<Option<News>> {
        self.parent.check_current()?;
        let status = match self.wait(interest.wait_options()) {
            Ok(None) => return Ok(None),
            Ok(Some(status)) => status,
            Err(error) if is_no_child(&error) => {
                return Ok(self.recorded_ending().map(News::Reaped));
            }
            Err(error) => return Err(error).doing("ask for the child's status"),
        };
        let change = match status.stopped_signal() {
            Some(number) => Change::Stopped(Signal::try_from(number & 0x7f)?),
            None if status.continued() => Change::Continued,
            None => return Ok(Some(News::Reaped(Some(status)))),
        };
        // A program that traces its child is told of stops that it did not ask about.
        Ok((interest == Interest::AnyChange).then_some(News::StoppedOrContinued(change)))
    }

    /// The ending of a child that someone else is reaping, once they are done.
    fn recorded_ending(&self) -> Option<Ending> {
        match self.pidfd.as_ref().map(|pidfd| exit_record(pidfd.as_fd())) {
            Some(ExitRecord::Kept(status)) => Some(Some(status)),
            Some(ExitRecord::NotYet) => None,
            Some(ExitRecord::Lost) | None => Some(None),
        }
    }

    /// Reaps the child if it has ended.
    pub(super) fn try_reap(&self) -> io::Result<Option<Ending>> {
        match self.take_news(Interest::End)? {
            Some(News::Reaped(ending)) => Ok(Some(ending)),
            _ => Ok(None),
        }
    }

    pub(super) fn poll_news(
        &mut self,
        cx: &mut Context<'_>,
        waiter: &mut Waiter,
    ) -> Poll<io::Result<News>> {
        self.parent.check_current()?;
        let interest = waiter.interest;
        // A pidfd tells only of the end.
        if self.pidfd.is_none() || interest == Interest::AnyChange {
            if let Some(news) = self.take_news(interest)? {
                return Poll::Ready(Ok(news));
            }
            // The `SIGCHLD` of a change just now may have come too early for this waker.
            waiter.register(self.pid, cx.waker())?;
            if let Some(news) = self.take_news(interest)? {
                return Poll::Ready(Ok(news));
            }
        }
        self.poll_pidfd(cx).map_ok(News::Reaped)
    }

    /// Waits for edges, since a pidfd is readable all the while that a tracer holds the exit.
    fn poll_pidfd(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Ending>> {
        let Some(pidfd) = &self.pidfd else { return Poll::Pending };
        if self.registration.is_none() {
            self.registration = Some(Registration::new(pidfd.as_fd())?);
        }
        let registration = self.registration.as_ref().expect("registered above");
        let reap = || self.try_reap()?.ok_or(io::ErrorKind::WouldBlock.into());
        registration.poll(Direction::Read, cx, reap)
    }
}

pub(super) fn is_no_child(error: &io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::CHILD)
}
