//! A child that is not reaped yet, as the kernel shows it.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::task::{Context, Poll};

use rustix::io::Errno;

use super::Change;
use crate::error::Doing;
use crate::io::{Direction, Registration};
use crate::signal::Signal;
use crate::sys::child::{open_pidfd, send_signal, wait};
use crate::sys::exit_record::{ExitRecord, exit_record};
use crate::sys::fork::Process;

/// How a child ended. `None` if its status was lost.
pub(super) type Ending = Option<ExitStatus>;

#[derive(Debug)]
pub(super) struct Pidfd {
    /// Made by the first wait, so that starting a child needs no loop.
    registration: Option<Registration>,
    fd: OwnedFd,
    parent: Process,
}

impl Pidfd {
    pub(super) fn open(pid: u32) -> io::Result<Self> {
        let fd = open_pidfd(pid).doing("watch the child with pidfd_open")?;
        Ok(Self { registration: None, fd, parent: Process::current()? })
    }

    /// Whether this is a copy, made by a fork, of the parent's handle.
    pub(super) fn is_inherited(&self) -> bool {
        !self.parent.is_current()
    }

    /// Stops keeping the loop alive that last waited.
    pub(super) fn leave_loop(&mut self) {
        self.registration = None;
    }

    pub(super) fn signal(&self, signal: Signal) -> io::Result<()> {
        self.parent.check_current()?;
        send_signal(self.fd.as_fd(), signal, None, 0)
    }

    /// Succeeds also if the child is gone already.
    pub(super) fn kill(&self) -> io::Result<()> {
        match self.signal(Signal::KILL) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::SRCH) => Ok(()),
            result => result,
        }
    }

    /// Reaps the child if it has ended.
    pub(super) fn try_reap(&self) -> io::Result<Option<Ending>> {
        self.parent.check_current()?;
        match wait(self.fd.as_fd(), libc::WEXITED | libc::WNOHANG) {
            Ok(info) => Ok(info.map(|info| Some(info.status()))),
            Err(error) if is_no_child(&error) => Ok(match exit_record(self.fd.as_fd()) {
                ExitRecord::Kept(status) => Some(Some(status)),
                ExitRecord::NotYet => None,
                ExitRecord::Lost => Some(None),
            }),
            Err(error) => Err(error).doing("ask for the child's status with waitid"),
        }
    }

    /// Waits for edges, since a pidfd is readable all the while that a tracer holds the exit.
    pub(super) fn poll_reap(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Ending>> {
        self.parent.check_current()?;
        // Registering gives an edge if the child has ended, so asking before that is wasted.
        let mut is_new = self.registration.is_none();
        if is_new {
            self.registration = Some(Registration::new(self.fd.as_fd())?);
        }
        let registration = self.registration.as_ref().expect("registered above");
        registration.poll(Direction::Read, cx, || {
            let ending = if std::mem::take(&mut is_new) { None } else { self.try_reap()? };
            ending.ok_or(io::ErrorKind::WouldBlock.into())
        })
    }

    /// Takes the news that the child has stopped or continued, if there is any.
    pub(super) fn take_job_change(&self) -> io::Result<Option<Change>> {
        match wait(self.fd.as_fd(), libc::WSTOPPED | libc::WCONTINUED | libc::WNOHANG) {
            Ok(None) => Ok(None),
            Ok(Some(info)) => Ok(Some(match info.status().stopped_signal() {
                Some(number) => Change::Stopped(Signal::try_from(number)?),
                None => Change::Continued,
            })),
            // This is also what the kernel says of a zombie.
            Err(error) if is_no_child(&error) => Ok(None),
            Err(error) => Err(error).doing("ask for the child's state with waitid"),
        }
    }
}

pub(super) fn is_no_child(error: &io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::CHILD)
}
