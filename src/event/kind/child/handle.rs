//! How a child source reaches its child: by a pidfd, or by its number where a sandbox refuses pidfds.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::rc::Rc;

use rustix::io::Errno;
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

use crate::event::clock::{duration, timespec, uptime};
use crate::sys::child::{self as sys, ChildInfo};
use crate::sys::signal::Signal;

/// The shortest and the longest time between two questions about a child without a pidfd, in
/// microseconds.
const FIRST_PERIOD: u64 = 1000;
const LAST_PERIOD: u64 = 64_000;

pub(super) enum ChildHandle {
    Pidfd(Rc<dyn AsFd>),
    /// A timer stands in for the pidfd, and says when to ask again. `SIGCHLD` could not, since a
    /// program that watches only exits need not block it.
    Number {
        pid: u32,
        timer: OwnedFd,
        period: Cell<u64>,
    },
}

impl ChildHandle {
    pub(super) fn open(pid: u32) -> io::Result<Self> {
        match sys::open_pidfd(pid) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) => {}
            opened => return Ok(Self::Pidfd(Rc::new(opened?))),
        }
        if !sys::exists(pid) {
            return Err(Errno::SRCH.into());
        }
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timer = rustix::time::timerfd_create(TimerfdClockId::Monotonic, flags)?;
        // A time long past: the child may have ended already.
        set_timer(&timer, 1)?;
        Ok(Self::Number { pid, timer, period: Cell::new(FIRST_PERIOD) })
    }

    /// The descriptor was readable, but the child has not ended. Tells whether the descriptor is now
    /// quiet until it is time to ask again.
    pub(super) fn ask_again_later(&self) -> io::Result<bool> {
        let Self::Number { timer, period, .. } = self else { return Ok(false) };
        let period = period.replace((2 * period.get()).min(LAST_PERIOD));
        // A multiple of the period, so that many children share one wake-up.
        set_timer(timer, (uptime() + 1).next_multiple_of(period)).map(|()| true)
    }

    pub(super) fn wait(&self, options: libc::c_int) -> io::Result<Option<ChildInfo>> {
        match self {
            Self::Pidfd(pidfd) => sys::wait(pidfd.as_fd(), options),
            Self::Number { pid, .. } => sys::wait_by_number(Some(*pid), options),
        }
    }

    pub(super) fn send_signal(
        &self,
        signal: Signal,
        info: Option<&[u8; 128]>,
        flags: u32,
    ) -> io::Result<()> {
        match self {
            Self::Pidfd(pidfd) => sys::send_signal(pidfd.as_fd(), signal, info, flags),
            Self::Number { .. } if info.is_some() || flags != 0 => Err(Errno::OPNOTSUPP.into()),
            Self::Number { pid, .. } => {
                // Once the child is reaped, its number may be a stranger's.
                match self.wait(libc::WEXITED | libc::WNOHANG | libc::WNOWAIT) {
                    Err(error) if error.raw_os_error() == Some(libc::ECHILD) => {
                        Err(Errno::SRCH.into())
                    }
                    peeked => peeked.and_then(|_| sys::kill(*pid, signal)),
                }
            }
        }
    }
}

/// It is readable when the child may have ended.
impl AsFd for ChildHandle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Pidfd(pidfd) => pidfd.as_fd(),
            Self::Number { timer, .. } => timer.as_fd(),
        }
    }
}

fn set_timer(timer: &OwnedFd, uptime: u64) -> io::Result<()> {
    let value =
        Itimerspec { it_interval: Timespec::default(), it_value: timespec(duration(uptime)) };
    Ok(rustix::time::timerfd_settime(timer, TimerfdTimerFlags::ABSTIME, &value).map(drop)?)
}

pub(super) fn pid_of(pidfd: BorrowedFd<'_>) -> io::Result<u32> {
    let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd()))
        .map_err(|error| match rustix::io::fcntl_getfd(pidfd) {
            Err(errno) => errno.into(),
            Ok(_) if error.kind() == io::ErrorKind::NotFound => Errno::NOSYS.into(),
            Ok(_) => error,
        })?;
    match info.lines().find_map(|line| line.strip_prefix("Pid:")).map(|pid| pid.trim().parse()) {
        None => Err(Errno::NOTTY.into()),
        Some(Ok(0)) => Err(Errno::REMOTE.into()),
        Some(Ok(pid)) => Ok(pid),
        Some(Err(_)) => Err(Errno::SRCH.into()),
    }
}
