//! Waiting for a child and signalling it, through its pidfd or by its number.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::{fmt, io, mem, ptr};

use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Pid, PidfdFlags, WaitOptions};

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

/// Refuses the numbers that stand for groups of processes.
fn single(pid: u32) -> io::Result<Pid> {
    Ok(i32::try_from(pid).ok().and_then(Pid::from_raw).ok_or(Errno::INVAL)?)
}

pub(crate) fn open_pidfd(pid: u32) -> io::Result<OwnedFd> {
    Ok(rustix::process::pidfd_open(single(pid)?, PidfdFlags::empty())?)
}

/// `waitid` on a pidfd. Gives `None` if `options` has `WNOHANG` and there is nothing to report.
pub(crate) fn wait(pidfd: BorrowedFd<'_>, options: libc::c_int) -> io::Result<Option<ChildInfo>> {
    waitid(libc::P_PIDFD, pidfd.as_raw_fd().cast_unsigned(), options)
}

/// [`wait`] for the child with this number, or for any child.
pub(crate) fn wait_by_number(
    pid: Option<u32>,
    options: libc::c_int,
) -> io::Result<Option<ChildInfo>> {
    waitid(if pid.is_some() { libc::P_PID } else { libc::P_ALL }, pid.unwrap_or(0), options)
}

fn waitid(kind: libc::idtype_t, id: u32, options: libc::c_int) -> io::Result<Option<ChildInfo>> {
    let mut info = ChildInfo([0; 128]);
    loop {
        // SAFETY: `info` has the size and alignment of a `siginfo_t`.
        let result = unsafe { libc::waitid(kind, id, (&raw mut info).cast(), options) };
        match checked(result) {
            Ok(_) => return Ok((info.pid() != 0).then_some(info)),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            // A non-blocking pidfd says this in place of reporting nothing.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
            Err(error) => return Err(error),
        }
    }
}

/// The call that std waits with, so every sandbox allows it. Under gVisor it also tells which signal
/// stopped a child, and `waitid` does not.
pub(crate) fn waitpid(pid: u32, options: libc::c_int) -> io::Result<Option<ExitStatus>> {
    let (pid, options) = (single(pid)?, WaitOptions::from_bits_retain(options.cast_unsigned()));
    let change = retry_on_intr(|| rustix::process::waitpid(Some(pid), options))?;
    Ok(change.map(|(_, status)| ExitStatus::from_raw(status.as_raw())))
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

/// Signals the group that the process leads. Before Linux 6.9 this gives `EINVAL`.
pub(crate) fn send_signal_to_group(pidfd: BorrowedFd<'_>, signal: Signal) -> io::Result<()> {
    const PIDFD_SIGNAL_PROCESS_GROUP: u32 = 1 << 2;
    send_signal(pidfd, signal, None, PIDFD_SIGNAL_PROCESS_GROUP)
}

/// Whether the process is known to be reaped.
pub(crate) fn is_reaped(pidfd: BorrowedFd<'_>) -> bool {
    let (fd, no_info) = (pidfd.as_raw_fd(), ptr::null::<libc::siginfo_t>());
    // SAFETY: the kernel reads nothing through a null pointer. Signal 0 only asks.
    let asked = checked(unsafe { libc::syscall(libc::SYS_pidfd_send_signal, fd, 0, no_info, 0) });
    asked.is_err_and(|error| error.raw_os_error() == Some(libc::ESRCH))
}

/// Whether some process may have this number.
pub(crate) fn exists(pid: u32) -> bool {
    single(pid).is_ok_and(|pid| rustix::process::test_kill_process(pid) != Err(Errno::SRCH))
}

pub(crate) fn kill(pid: u32, signal: Signal) -> io::Result<()> {
    let pid = single(pid)?.as_raw_pid();
    // SAFETY: `kill` takes only numbers.
    checked(unsafe { libc::kill(pid, signal.number()) }).map(drop)
}

pub(crate) fn kill_group(leader: u32, signal: Signal) -> io::Result<()> {
    let group = single(leader)?.as_raw_pid();
    // SAFETY: `killpg` takes only numbers.
    checked(unsafe { libc::killpg(group, signal.number()) }).map(drop)
}

/// `getpgid`. rustix's cannot hold the 0 that a group in another namespace has.
pub(crate) fn group_of(pid: u32) -> io::Result<u32> {
    let pid = single(pid)?.as_raw_pid();
    // SAFETY: `getpgid` takes only a number.
    checked(unsafe { libc::getpgid(pid) }).map(i32::cast_unsigned)
}

/// Whether the kernel reaps children by itself, so that their status is lost.
pub(crate) fn kernel_reaps_children() -> io::Result<bool> {
    let action = disposition(Signal::CHLD)?;
    Ok(action.sa_sigaction == libc::SIG_IGN || action.sa_flags & libc::SA_NOCLDWAIT != 0)
}
