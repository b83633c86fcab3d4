//! `Async`, which makes any pollable descriptor awaitable.

use std::future::poll_fn;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_io::{AsyncRead, AsyncWrite};
use rustix::event::{PollFd, PollFlags, Timespec};

use super::{Direction, Registration};
use crate::error::Doing;

/// A descriptor whose operations can be awaited: a socket, a pipe, a terminal or a device.
///
/// It has [`AsyncRead`] and [`AsyncWrite`] where `T` has [`Read`] and [`Write`], and so has a
/// shared reference to it where `&T` has. Any number of tasks may wait at once. Dropping one of
/// its futures loses nothing. Used on another thread, it moves to that thread's loop.
///
/// ```
/// use futures::{AsyncReadExt, AsyncWriteExt};
/// use sdev::io::Async;
///
/// # sdev::block_on(async {
/// let (reader, writer) = std::io::pipe()?;
/// Async::new(writer)?.write_all(b"hello").await?;
/// let mut text = String::new();
/// Async::new(reader)?.read_to_string(&mut text).await?;
/// assert_eq!(text, "hello");
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Debug)]
pub struct Async<T> {
    pub(crate) registration: Registration,
    inner: T,
}

/// `T` is never pinned.
impl<T> Unpin for Async<T> {}

impl<T: AsFd> Async<T> {
    /// Registers `inner` with this thread's default loop and makes it non-blocking. That flag is
    /// shared with every duplicate of the descriptor, in other processes too. `inner` must keep
    /// the same descriptor open for as long as it lives.
    ///
    /// # Errors
    ///
    /// [`PermissionDenied`](io::ErrorKind::PermissionDenied) for a regular file, which epoll
    /// cannot watch, and [`AlreadyExists`](io::ErrorKind::AlreadyExists) if the loop watches this
    /// descriptor already.
    #[track_caller]
    pub fn new(inner: T) -> io::Result<Self> {
        let this = Self::from_nonblocking(inner)?;
        rustix::io::ioctl_fionbio(&this.inner, true).doing("make a descriptor non-blocking")?;
        Ok(this)
    }

    /// `new` that leaves the descriptor's flags alone.
    #[track_caller]
    pub(crate) fn from_nonblocking(inner: T) -> io::Result<Self> {
        Ok(Self { registration: Registration::new(inner.as_fd())?, inner })
    }

    /// Waits until a read would not block: there is data, an end of stream or an error.
    ///
    /// # Errors
    ///
    /// If this thread's loop cannot watch the descriptor.
    pub async fn readable(&self) -> io::Result<()> {
        poll_fn(|cx| self.poll_readable(cx)).await
    }

    /// Waits until a write would not block.
    ///
    /// # Errors
    ///
    /// If this thread's loop cannot watch the descriptor.
    pub async fn writable(&self) -> io::Result<()> {
        poll_fn(|cx| self.poll_writable(cx)).await
    }

    /// [`readable`](Self::readable) for a future that is written by hand.
    pub fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flags = PollFlags::IN | PollFlags::PRI | PollFlags::RDHUP;
        self.poll_read_with(cx, |inner| check_ready(inner.as_fd(), flags))
    }

    /// [`writable`](Self::writable) for a future that is written by hand.
    pub fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_write_with(cx, |inner| check_ready(inner.as_fd(), PollFlags::OUT))
    }
}

/// The caller reads and writes out of sight, so only the kernel knows whether anything is left.
pub(crate) fn check_ready(fd: BorrowedFd<'_>, flags: PollFlags) -> io::Result<()> {
    match rustix::event::poll(&mut [PollFd::new(&fd, flags)], Some(&Timespec::default()))? {
        0 => Err(io::ErrorKind::WouldBlock.into()),
        _ => Ok(()),
    }
}

impl<T> Async<T> {
    /// The value inside.
    pub fn get_ref(&self) -> &T {
        &self.inner
    }

    /// Leaves the loop and gives the value back. It stays non-blocking.
    pub fn into_inner(self) -> T {
        self.inner
    }

    /// Tries `read` until it stops failing with [`WouldBlock`](io::ErrorKind::WouldBlock), waiting
    /// for the descriptor in between.
    ///
    /// # Errors
    ///
    /// Those of `read`, and if this thread's loop cannot watch the descriptor.
    pub async fn read_with<R>(&self, mut read: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        poll_fn(|cx| self.poll_read_with(cx, &mut read)).await
    }

    /// [`read_with`](Self::read_with) for a write.
    ///
    /// # Errors
    ///
    /// Those of `write`, and if this thread's loop cannot watch the descriptor.
    pub async fn write_with<R>(&self, mut write: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        poll_fn(|cx| self.poll_write_with(cx, &mut write)).await
    }

    /// [`read_with`](Self::read_with) for a future that is written by hand.
    pub fn poll_read_with<R>(
        &self,
        cx: &mut Context<'_>,
        mut read: impl FnMut(&T) -> io::Result<R>,
    ) -> Poll<io::Result<R>> {
        self.registration.poll(Direction::Read, cx, || read(&self.inner))
    }

    /// [`write_with`](Self::write_with) for a future that is written by hand.
    pub fn poll_write_with<R>(
        &self,
        cx: &mut Context<'_>,
        mut write: impl FnMut(&T) -> io::Result<R>,
    ) -> Poll<io::Result<R>> {
        self.registration.poll(Direction::Write, cx, || write(&self.inner))
    }

    fn split(self: Pin<&mut Self>) -> (&Registration, &mut T) {
        let Self { registration, inner } = self.get_mut();
        (registration, inner)
    }

    fn split_shared<'a>(this: Pin<&mut &'a Self>) -> (&'a Registration, &'a T) {
        (&this.registration, &this.inner)
    }
}

impl<T: AsFd> AsFd for Async<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }
}

impl<T: AsFd> AsRawFd for Async<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

macro_rules! forward {
    ($split:path, $direction:ident, $poll:ident, $call:ident($($arg:ident: $type:ty)?) -> $output:ty) => {
        fn $poll(
            self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            $($arg: $type)?
        ) -> Poll<io::Result<$output>> {
            #[allow(unused_mut, reason = "only the shared reference needs it")]
            let (registration, mut inner) = $split(self);
            registration.poll(Direction::$direction, cx, || inner.$call($($arg)?))
        }
    };
}

macro_rules! io_traits {
    ($type:ty, $inner:ty, $split:path) => {
        impl<T> AsyncRead for $type
        where
            for<'a> $inner: Read,
        {
            forward!($split, Read, poll_read, read(buf: &mut [u8]) -> usize);
            forward!($split, Read, poll_read_vectored, read_vectored(bufs: &mut [IoSliceMut<'_>]) -> usize);
        }

        /// Closing only flushes. The descriptor is closed when it is dropped.
        impl<T> AsyncWrite for $type
        where
            for<'a> $inner: Write,
        {
            forward!($split, Write, poll_write, write(buf: &[u8]) -> usize);
            forward!($split, Write, poll_write_vectored, write_vectored(bufs: &[IoSlice<'_>]) -> usize);

            fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
                #[allow(unused_mut, reason = "only the shared reference needs it")]
                let (registration, mut inner) = $split(self);
                // With nothing to flush, a full descriptor is no reason to wait.
                match inner.flush() {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        registration.poll(Direction::Write, cx, || inner.flush())
                    }
                    result => Poll::Ready(result),
                }
            }

            fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
                self.poll_flush(cx)
            }
        }
    };
}

io_traits!(Async<T>, T, Async::split);
io_traits!(&Async<T>, &'a T, Async::split_shared);
