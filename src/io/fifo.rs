//! Named pipes.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_io::{AsyncRead, AsyncWrite};
use rustix::fs::{CWD, FileType, Mode, OFlags, Stat};
use rustix::io::{Errno, retry_on_intr};

use super::Async;
use super::ready::poll_now;
use super::retry::retry_while;
use crate::error::Doing;
use crate::event::Events;

/// One end of a named pipe.
///
/// Reading one that has had no writer yet waits for the first, where [`Async`] would give an end of
/// stream. The stream ends when all writers have gone, and goes on if another comes.
///
/// ```
/// use futures::{AsyncReadExt, AsyncWriteExt};
/// use sdev::io::Fifo;
///
/// # sdev::block_on(async {
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("commands");
/// # rustix::fs::mkfifoat(rustix::fs::CWD, &path, 0o600.into())?;
/// let mut commands = Fifo::open_reader(&path)?;
/// sdev::spawn(async { Fifo::open_writer(path).await?.write_all(b"reload").await });
/// let mut text = String::new();
/// commands.read_to_string(&mut text).await?;
/// assert_eq!(text, "reload");
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Cancel safety
///
/// Dropping a read loses no data, and a write that is dropped has written nothing.
#[derive(Debug)]
pub struct Fifo(Async<File>);

impl Fifo {
    /// Opens the FIFO at `path` for reading, whether or not it has a writer.
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](io::ErrorKind::InvalidInput) if the file is no FIFO, and the kernel's. The
    /// message names the path.
    pub fn open_reader(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let opened =
            check_path(path).and_then(|()| Ok(retry_on_intr(|| open(path, OFlags::RDONLY))?));
        opened.and_then(Self::adopt).doing(format_args!("open {path:?} as a FIFO"))
    }

    /// Opens the FIFO at `path` for writing, once it has a reader. The kernel has no event for that,
    /// so this tries again, at most 50 ms apart.
    ///
    /// # Errors
    ///
    /// Those of [`open_reader`](Self::open_reader).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future leaves the FIFO untouched.
    pub async fn open_writer(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let opened = match check_path(path) {
            Ok(()) => retry_while(Errno::NXIO, || open(path, OFlags::WRONLY)).await,
            Err(error) => Err(error),
        };
        opened.and_then(Self::adopt).doing(format_args!("open {path:?} as a FIFO"))
    }

    fn adopt(fd: OwnedFd) -> io::Result<Self> {
        // The path may have been given to another file since it was checked.
        check_type(rustix::fs::fstat(&fd)?)?;
        Async::from_nonblocking(fd.into()).map(Self)
    }

    /// Polls a `read` into `room` bytes.
    pub(super) fn poll_read_with(
        &self,
        cx: &mut Context<'_>,
        room: usize,
        mut read: impl FnMut(&File) -> rustix::io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        if room == 0 {
            return Poll::Ready(Ok(0));
        }
        self.0.poll_read_with(cx, |file| match read(file)? {
            // A read gives zero whenever there is no writer, but a hang-up shows only after one left.
            0 => match poll_now(file.as_fd(), Events::IN)? {
                Events::HUP => Ok(0),
                found if found.contains(Events::IN) => Ok(read(file)?),
                _ => Err(io::ErrorKind::WouldBlock.into()),
            },
            count => Ok(count),
        })
    }
}

fn open(path: &Path, access: OFlags) -> rustix::io::Result<OwnedFd> {
    let flags = access | OFlags::NONBLOCK | OFlags::CLOEXEC | OFlags::NOCTTY;
    rustix::fs::openat(CWD, path, flags, Mode::empty())
}

/// Merely opening a device can have an effect.
fn check_path(path: &Path) -> io::Result<()> {
    check_type(rustix::fs::stat(path)?)
}

fn check_type(stat: Stat) -> io::Result<()> {
    match FileType::from_raw_mode(stat.st_mode) {
        FileType::Fifo => Ok(()),
        _ => Err(io::Error::new(io::ErrorKind::InvalidInput, "it is another kind of file")),
    }
}

impl AsyncRead for Fifo {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_read_with(cx, buf.len(), |file| rustix::io::read(file, &mut *buf))
    }
}

/// Closing does nothing. The reader's stream ends when this is dropped.
impl AsyncWrite for Fifo {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, bufs)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl AsFd for Fifo {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Fifo {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
