//! `Async`, which makes any pollable descriptor awaitable.

use std::any::type_name;
use std::future::poll_fn;
use std::io::ErrorKind::{Interrupted, WouldBlock};
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_io::{AsyncRead, AsyncWrite};

use super::registration::Drained;
use super::{Direction, Origin, Registration, check_ready};
use crate::error::Doing;
use crate::event::Events;

/// A descriptor whose operations can be awaited: a socket, a pipe, a terminal or a device.
///
/// It has [`AsyncRead`] and [`AsyncWrite`] where `T` has [`Read`] and [`Write`], and so has a
/// shared reference to it where `&T` has. Any number of tasks may wait at once, and they take
/// turns by priority. Used on another thread, it moves to that thread's loop.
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
///
/// # Cancel safety
///
/// Dropping a read loses no data, and a write that is dropped has written nothing.
#[derive(Debug)]
pub struct Async<T> {
    pub(crate) registration: Registration,
    inner: T,
    kind: Kind,
}

/// What `T`'s `Read` and `Write` may do, given `&mut T`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    /// One system call each.
    Plain,
    /// Anything, such as swapping the descriptor. They have not been called yet.
    Unknown,
    /// The same, and the registration is on its guard.
    Guarded,
}

impl Kind {
    /// By name, since `TypeId` would need `T: 'static`. A plain type that is missed is only slower.
    fn of<T>() -> Self {
        let plain = [
            type_name::<std::fs::File>(),
            type_name::<std::io::PipeReader>(),
            type_name::<std::io::PipeWriter>(),
            type_name::<std::net::TcpStream>(),
            type_name::<std::os::unix::net::UnixStream>(),
            type_name::<std::process::ChildStderr>(),
            type_name::<std::process::ChildStdin>(),
            type_name::<std::process::ChildStdout>(),
        ];
        let name = type_name::<T>();
        let name = name.strip_prefix('&').unwrap_or(name);
        if plain.contains(&name) { Self::Plain } else { Self::Unknown }
    }
}

/// `T` is never pinned.
impl<T> Unpin for Async<T> {}

impl<T: AsFd> Async<T> {
    /// Registers `inner` with this thread's default loop and makes it non-blocking. That flag is
    /// shared with every duplicate of the descriptor, in other processes too. `inner` must keep
    /// its descriptor: if a read or write closes it, the next wait fails.
    ///
    /// # Errors
    ///
    /// [`PermissionDenied`](io::ErrorKind::PermissionDenied) for a regular file, which epoll
    /// cannot watch, and [`AlreadyExists`](io::ErrorKind::AlreadyExists) if the loop watches this
    /// descriptor already.
    #[track_caller]
    pub fn new(inner: T) -> io::Result<Self> {
        Self::make_nonblocking(inner, Origin::Other)
    }

    #[track_caller]
    pub(crate) fn make_nonblocking(inner: T, origin: Origin) -> io::Result<Self> {
        let this = Self::with_origin(inner, origin)?;
        rustix::io::ioctl_fionbio(&this.inner, true).doing("make a descriptor non-blocking")?;
        Ok(this)
    }

    /// `new` that leaves the descriptor's flags alone.
    #[track_caller]
    pub(crate) fn from_nonblocking(inner: T) -> io::Result<Self> {
        Self::with_origin(inner, Origin::Other)
    }

    #[track_caller]
    pub(crate) fn with_origin(inner: T, origin: Origin) -> io::Result<Self> {
        let registration = Registration::with_origin(inner.as_fd(), origin)?;
        // sdev's sockets never lend their inside mutably.
        let kind = if origin == Origin::Other { Kind::of::<T>() } else { Kind::Plain };
        Ok(Self { registration, inner, kind })
    }

    /// Waits until one of `interest` holds, and gives those that do. [`ERR`](Events::ERR) and
    /// [`HUP`](Events::HUP) end the wait too, whether or not they are asked for.
    ///
    /// A readiness lasts until its cause is gone. The exception is [`PRI`](Events::PRI) on a file of
    /// /proc or /sys, such as `mountinfo` or `cgroup.events`: each change since the last call ends
    /// one wait in each task, and changes that come together count as one. A file of /sys also
    /// counts as changed until it has first been read.
    ///
    /// ```no_run
    /// use sdev::{event::Events, io::Async};
    ///
    /// # sdev::block_on(async {
    /// let mounts = Async::new(std::fs::File::open("/proc/self/mountinfo")?)?;
    /// while mounts.ready(Events::PRI).await.is_ok() {
    ///     println!("something was mounted or unmounted");
    /// }
    /// # std::io::Result::Ok(()) }).unwrap();
    /// ```
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](io::ErrorKind::InvalidInput) if `interest` is empty or has
    /// [`EDGE`](Events::EDGE), and if this thread's loop cannot watch the descriptor.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses no event.
    pub async fn ready(&self, interest: Events) -> io::Result<Events> {
        self.registration.ready(self.as_fd(), interest).await
    }

    /// Waits until a read would not block: there is data, an end of stream or an error.
    ///
    /// # Errors
    ///
    /// If this thread's loop cannot watch the descriptor.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses nothing.
    pub async fn readable(&self) -> io::Result<()> {
        poll_fn(|cx| self.poll_readable(cx)).await
    }

    /// Waits until a write would not block.
    ///
    /// # Errors
    ///
    /// If this thread's loop cannot watch the descriptor.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses nothing.
    pub async fn writable(&self) -> io::Result<()> {
        poll_fn(|cx| self.poll_writable(cx)).await
    }

    /// [`readable`](Self::readable) for a future that is written by hand.
    pub fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let interest = Events::IN | Events::PRI | Events::RDHUP;
        self.poll_read_with(cx, |inner| check_ready(inner.as_fd(), interest))
    }

    /// [`writable`](Self::writable) for a future that is written by hand.
    pub fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_write_with(cx, |inner| check_ready(inner.as_fd(), Events::OUT))
    }
}

impl<T> Async<T> {
    /// The value inside.
    pub fn get_ref(&self) -> &T {
        &self.inner
    }

    /// Leaves the loop and gives the value back. It stays non-blocking.
    pub fn into_inner(self) -> T {
        self.registration.expose();
        self.inner
    }

    /// Tries `read` until it stops failing with [`WouldBlock`](io::ErrorKind::WouldBlock), waiting
    /// for the descriptor in between.
    ///
    /// # Errors
    ///
    /// Those of `read`, and if this thread's loop cannot watch the descriptor.
    ///
    /// # Cancel safety
    ///
    /// The future ends as soon as `read` has succeeded, so dropping it loses nothing.
    pub async fn read_with<R>(&self, mut read: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        // It may be of any kind, so that another read would block says nothing about this one.
        let drained = Drained::default();
        poll_fn(|cx| {
            let read = || read(&self.inner);
            self.registration.poll_remembering(&drained, Direction::Read, cx, read, |_| false)
        })
        .await
    }

    /// [`read_with`](Self::read_with) for a write.
    ///
    /// # Errors
    ///
    /// Those of `write`, and if this thread's loop cannot watch the descriptor.
    ///
    /// # Cancel safety
    ///
    /// The future ends as soon as `write` has succeeded, so dropping it loses nothing.
    pub async fn write_with<R>(&self, mut write: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        poll_fn(|cx| self.poll_write_with(cx, &mut write)).await
    }

    /// [`read_with`](Self::read_with) for a future that is written by hand. `read` must give
    /// `WouldBlock` only when any read would, since the next is not tried before more has arrived.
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

    #[cfg(feature = "tokio")]
    pub(super) fn is_plain(&self) -> bool {
        self.kind == Kind::Plain
    }

    fn parts(this: Pin<&mut Self>) -> (&Registration, &mut T) {
        let Self { registration, inner, kind } = this.get_mut();
        if *kind == Kind::Unknown {
            registration.guard_against_swap();
            *kind = Kind::Guarded;
        }
        (registration, inner)
    }

    fn shared_parts<'a>(this: Pin<&mut &'a Self>) -> (&'a Registration, &'a T) {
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
    ($parts:path, $direction:ident, $poll:ident, $call:ident($($arg:ident: $type:ty)?) -> $output:ty) => {
        fn $poll(
            self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            $($arg: $type)?
        ) -> Poll<io::Result<$output>> {
            #[allow(unused_mut, reason = "only the shared reference needs it")]
            let (registration, mut inner) = $parts(self);
            registration.poll(Direction::$direction, cx, || inner.$call($($arg)?))
        }
    };
}

macro_rules! io_traits {
    ($type:ty, $inner:ty, $parts:path) => {
        impl<T> AsyncRead for $type
        where
            for<'a> $inner: Read,
        {
            forward!($parts, Read, poll_read, read(buf: &mut [u8]) -> usize);
            forward!($parts, Read, poll_read_vectored, read_vectored(bufs: &mut [IoSliceMut<'_>]) -> usize);
        }

        /// Closing only flushes. The descriptor is closed when it is dropped.
        impl<T> AsyncWrite for $type
        where
            for<'a> $inner: Write,
        {
            forward!($parts, Write, poll_write, write(buf: &[u8]) -> usize);
            forward!($parts, Write, poll_write_vectored, write_vectored(bufs: &[IoSlice<'_>]) -> usize);

            fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
                #[allow(unused_mut, reason = "only the shared reference needs it")]
                let (registration, mut inner) = $parts(self);
                // With nothing to flush, a full descriptor is no reason to wait.
                match inner.flush() {
                    Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => {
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

io_traits!(Async<T>, T, Async::parts);
io_traits!(&Async<T>, &'a T, Async::shared_parts);
