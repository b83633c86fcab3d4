//! Waiting for a child and signalling it, through its pidfd.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::{fmt, io, mem, ptr};

use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags};

use super::checked;
use super::signal::{Signal, disposition};

/// A change in the state of a child: an exit, a stop or a continuation.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub struct ChildInfo([u8; 128]);

impl ChildInfo {
    fn raw(&self) -> libc::siginfo_t {
        // SAFETY: a `siginfo_t` is 128 bytes of integers, so any bytes make one.
        unsafe { mem::transmute::<[u8; 128], libc::siginfo_t>(self.0) }
    }

    /// The child's process id.
    pub fn pid(&self) -> u32 {
        // SAFETY: `waitid` fills in the union's member for children.
        unsafe { self.raw().si_pid() }.cast_unsigned()
    }

    /// The change as a wait status. It has a code or a signal if the child ended, and
    /// [`stopped_signal`](ExitStatusExt::stopped_signal) or
    /// [`continued`](ExitStatusExt::continued) otherwise.
    pub fn status(&self) -> ExitStatus {
        // SAFETY: `waitid` fills in the union's member for children.
        let status = unsafe { self.raw().si_status() };
        ExitStatus::from_raw(match self.raw().si_code {
            libc::CLD_EXITED => (status & 0xff) << 8,
            libc::CLD_KILLED => status,
            libc::CLD_DUMPED => status | 0x80,
            libc::CLD_CONTINUED => 0xffff,
            _ => status << 8 | 0x7f,
        })
    }

    /// Whether the child exited or was killed.
    pub fn has_ended(&self) -> bool {
        matches!(self.raw().si_code, libc::CLD_EXITED | libc::CLD_KILLED | libc::CLD_DUMPED)
    }

    /// Every field, as the `siginfo_t` that `waitid` gave. The bytes are aligned for it.
    pub fn as_bytes(&self) -> &[u8; 128] {
        &self.0
    }
}

impl fmt::Debug for ChildInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ChildInfo(pid {}, {})", self.pid(), self.status())
    }
}

pub(crate) fn open_pidfd(pid: u32) -> io::Result<OwnedFd> {
    let pid = i32::try_from(pid).ok().and_then(Pid::from_raw).ok_or(Errno::INVAL)?;
    Ok(rustix::process::pidfd_open(pid, PidfdFlags::empty())?)
}

/// `waitid` on a pidfd. Gives `None` if `options` has `WNOHANG` and there is nothing to report.
pub(crate) fn wait(pidfd: BorrowedFd<'_>, options: libc::c_int) -> io::Result<Option<ChildInfo>> {
    let mut info = ChildInfo([0; 128]);
    let id = pidfd.as_raw_fd().cast_unsigned();
    loop {
        // SAFETY: `info` has the size and alignment of a `siginfo_t`.
        let result = unsafe { libc::waitid(libc::P_PIDFD, id, (&raw mut info).cast(), options) };
        match checked(result) {
            Ok(_) => return Ok((info.pid() != 0).then_some(info)),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            // A non-blocking pidfd says this in place of reporting nothing.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
            Err(error) => return Err(error),
        }
    }
}

/// `pidfd_send_signal`, where `info` is a `siginfo_t`.
pub(crate) fn send_signal(
    pidfd: BorrowedFd<'_>,
    signal: Signal,
    info: Option<&[u8; 128]>,
    flags: u32,
) -> io::Result<()> {
    let info = info.map_or(ptr::null(), |info| info.as_ptr());
    let (fd, signal) = (pidfd.as_raw_fd(), signal.number());
    // SAFETY: `info` is null or 128 readable bytes, which is all that the kernel reads.
    checked(unsafe { libc::syscall(libc::SYS_pidfd_send_signal, fd, signal, info, flags) })
        .map(drop)
}

/// Whether the kernel reaps children by itself, so that their status is lost.
pub(crate) fn kernel_reaps_children() -> io::Result<bool> {
    let action = disposition(Signal::CHLD)?;
    Ok(action.sa_sigaction == libc::SIG_IGN || action.sa_flags & libc::SA_NOCLDWAIT != 0)
}
