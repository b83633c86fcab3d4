//! Reading and writing, without blocking, a file whose flags belong to other processes too.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::task::{Context, Poll};

use rustix::fs::{FileType, Mode, OFlags, Stat};
use rustix::io::{Errno, ReadWriteFlags};
use rustix::net::{RecvFlags, SendFlags};

use super::{Direction, Registration, check_ready};
use crate::event::Events;
use crate::task::{budget, waiting};

/// The offset that stands for the file's own position.
const CURRENT_POSITION: u64 = u64::MAX;

#[derive(Debug)]
pub(super) struct Inherited {
    /// Made when a call first has to wait, which those on a regular file never do.
    registration: Option<Registration>,
    /// Our own number, since epoll takes each only once.
    fd: OwnedFd,
    access: Access,
}

#[derive(Clone, Copy, Debug)]
enum Access {
    /// A file on a disk, or one that we have opened anew as non-blocking.
    Plain,
    Socket,
    /// Asks the kernel not to wait, or else whether it would. Another process can slip in between
    /// that answer and the call, and a terminal may have less room than the call needs.
    Blocking,
}

impl Inherited {
    pub(super) fn open(shared: BorrowedFd<'_>) -> io::Result<Self> {
        let stat = rustix::fs::fstat(shared)?;
        let (access, reopened) = match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile | FileType::BlockDevice => (Access::Plain, None),
            FileType::Socket => (Access::Socket, None),
            _ => reopen(shared, &stat)
                .map_or((Access::Blocking, None), |fd| (Access::Plain, Some(fd))),
        };
        let fd = reopened.map_or_else(|| shared.try_clone_to_owned(), Ok)?;
        Ok(Self { registration: None, fd, access })
    }

    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(Direction::Read, cx, |fd, access| match access {
            Access::Plain => Ok(rustix::io::read(fd, &mut *buf)?),
            Access::Socket => Ok(rustix::net::recv(fd, &mut *buf, RecvFlags::DONTWAIT)?.0),
            Access::Blocking => {
                let bufs = &mut [IoSliceMut::new(buf)];
                let read = rustix::io::preadv2(fd, bufs, CURRENT_POSITION, ReadWriteFlags::NOWAIT);
                or_when_ready(read, fd, Events::IN, || rustix::io::read(fd, &mut *buf))
            }
        })
    }

    /// `poll_read` that initialises as many bytes of `buf` as it says it has read.
    #[cfg(feature = "tokio")]
    pub(super) fn poll_read_uninit(
        &mut self,
        cx: &mut Context<'_>,
        buf: &mut [std::mem::MaybeUninit<u8>],
    ) -> Poll<io::Result<usize>> {
        self.poll(Direction::Read, cx, |fd, access| match access {
            Access::Plain => Ok(rustix::io::read(fd, &mut *buf)?.0.len()),
            Access::Socket => Ok(rustix::net::recv(fd, &mut *buf, RecvFlags::DONTWAIT)?.0.0.len()),
            Access::Blocking => {
                let read = crate::sys::uninit::read_without_waiting(fd, buf);
                or_when_ready(read, fd, Events::IN, || Ok(rustix::io::read(fd, &mut *buf)?.0.len()))
            }
        })
    }

    pub(super) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(Direction::Write, cx, |fd, access| match access {
            Access::Plain => Ok(rustix::io::write(fd, buf)?),
            Access::Socket => {
                Ok(rustix::net::send(fd, buf, SendFlags::DONTWAIT | SendFlags::NOSIGNAL)?)
            }
            Access::Blocking => {
                let bufs = &[IoSlice::new(buf)];
                let wrote =
                    rustix::io::pwritev2(fd, bufs, CURRENT_POSITION, ReadWriteFlags::NOWAIT);
                // A pipe that is writable has room for this much.
                let part = &buf[..buf.len().min(rustix::pipe::PIPE_BUF)];
                or_when_ready(wrote, fd, Events::OUT, || rustix::io::write(fd, part))
            }
        })
    }

    fn poll(
        &mut self,
        direction: Direction,
        cx: &mut Context<'_>,
        mut call: impl FnMut(BorrowedFd<'_>, Access) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        let mut call = || loop {
            match call(self.fd.as_fd(), self.access) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => break result,
            }
        };
        let registration = match &self.registration {
            Some(registration) => registration,
            None => match budget::spend(cx, |_| Poll::Ready(call())) {
                Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                    let _here = waiting::executor_for(cx.waker())?;
                    self.registration.insert(Registration::new(self.fd.as_fd())?)
                }
                other => return other,
            },
        };
        registration.poll(direction, cx, call)
    }
}

/// Gives the result of a call with `RWF_NOWAIT`, unless the file, the kernel or a sandbox refuses
/// such calls. Then it makes the `blocking` one if the file is ready.
fn or_when_ready(
    result: rustix::io::Result<usize>,
    fd: BorrowedFd<'_>,
    interest: Events,
    blocking: impl FnOnce() -> rustix::io::Result<usize>,
) -> io::Result<usize> {
    match result {
        Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::PERM) => {
            check_ready(fd, interest)?;
            Ok(blocking()?)
        }
        result => Ok(result?),
    }
}

/// Opens a pipe or a terminal again, which gives it flags of its own. That takes /proc and
/// permission, which a process that has changed its user may lack.
fn reopen(shared: BorrowedFd<'_>, stat: &Stat) -> Option<OwnedFd> {
    if FileType::from_raw_mode(stat.st_mode) != FileType::Fifo && !is_one_terminal(shared, stat) {
        return None;
    }
    let mode = rustix::fs::fcntl_getfl(shared).ok()? & OFlags::RWMODE;
    let flags = mode | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let path = format!("/proc/thread-self/fd/{}", shared.as_raw_fd());
    rustix::fs::openat(rustix::fs::CWD, path, flags, Mode::empty()).ok()
}

/// /dev/tty0, /dev/tty, /dev/console and /dev/ptmx may give another terminal each time.
fn is_one_terminal(fd: BorrowedFd<'_>, stat: &Stat) -> bool {
    let device = (rustix::fs::major(stat.st_rdev), rustix::fs::minor(stat.st_rdev));
    io::IsTerminal::is_terminal(&fd) && !matches!(device, (4, 0) | (5, 0..=2))
}
