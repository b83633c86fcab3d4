//! The pipes to a child's standard streams.

use std::io::{self, IoSlice, IoSliceMut, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::pin::Pin;
use std::process::Stdio;
use std::task::{Context, Poll, ready};

use futures_io::{AsyncRead, AsyncWrite};
use rustix::io::Errno;

use crate::error::Doing;
use crate::io::Async;

/// Writes to a child's standard input. Closing or dropping it ends that input.
///
/// See [`Child`](super::Child) for an example.
///
/// # Cancel safety
///
/// A write that is dropped before it completes has written nothing.
#[derive(Debug)]
pub struct ChildStdin(Option<Async<PipeWriter>>);

impl ChildStdin {
    pub(super) fn new(pipe: impl Into<OwnedFd>) -> io::Result<Self> {
        Ok(Self(Some(Async::new(pipe.into().into())?)))
    }

    fn pipe(self: Pin<&mut Self>) -> io::Result<Pin<&mut Async<PipeWriter>>> {
        Ok(Pin::new(self.get_mut().0.as_mut().ok_or(Errno::PIPE)?))
    }
}

impl AsyncWrite for ChildStdin {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.pipe()?.poll_write(cx, buf)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.pipe()?.poll_write_vectored(cx, bufs)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0 = None;
        Poll::Ready(Ok(()))
    }
}

#[cfg(feature = "tokio")]
crate::io::tokio_write!(ChildStdin, vectored: true);

/// Leaves the loop and makes the pipe blocking again. Fails if it is closed.
impl TryFrom<ChildStdin> for OwnedFd {
    type Error = io::Error;

    fn try_from(stdin: ChildStdin) -> io::Result<Self> {
        into_blocking(stdin.0.ok_or(Errno::PIPE)?)
    }
}

/// Makes the pipe blocking again, to be another child's output. Fails if it is closed.
impl TryFrom<ChildStdin> for Stdio {
    type Error = io::Error;

    fn try_from(stdin: ChildStdin) -> io::Result<Self> {
        OwnedFd::try_from(stdin).map(Self::from)
    }
}

macro_rules! output_pipe {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        ///
        /// See [`Child`](super::Child) for an example.
        ///
        /// # Cancel safety
        ///
        /// A read that is dropped before it completes has taken nothing.
        #[derive(Debug)]
        pub struct $name(pub(super) Async<PipeReader>);

        impl $name {
            pub(super) fn new(pipe: impl Into<OwnedFd>) -> io::Result<Self> {
                Async::new(pipe.into().into()).map(Self)
            }
        }

        impl AsyncRead for $name {
            fn poll_read(
                mut self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buf: &mut [u8],
            ) -> Poll<io::Result<usize>> {
                Pin::new(&mut self.0).poll_read(cx, buf)
            }

            fn poll_read_vectored(
                mut self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                bufs: &mut [IoSliceMut<'_>],
            ) -> Poll<io::Result<usize>> {
                Pin::new(&mut self.0).poll_read_vectored(cx, bufs)
            }
        }

        #[cfg(feature = "tokio")]
        impl tokio::io::AsyncRead for $name {
            fn poll_read(
                mut self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buf: &mut tokio::io::ReadBuf<'_>,
            ) -> Poll<io::Result<()>> {
                tokio::io::AsyncRead::poll_read(Pin::new(&mut self.0), cx, buf)
            }
        }

        impl AsFd for $name {
            fn as_fd(&self) -> BorrowedFd<'_> {
                self.0.as_fd()
            }
        }

        impl AsRawFd for $name {
            fn as_raw_fd(&self) -> RawFd {
                self.0.as_raw_fd()
            }
        }

        /// Leaves the loop and makes the pipe blocking again.
        impl TryFrom<$name> for OwnedFd {
            type Error = io::Error;

            fn try_from(pipe: $name) -> io::Result<Self> {
                into_blocking(pipe.0)
            }
        }

        /// Makes the pipe blocking again, to be another child's input.
        impl TryFrom<$name> for Stdio {
            type Error = io::Error;

            fn try_from(pipe: $name) -> io::Result<Self> {
                OwnedFd::try_from(pipe).map(Self::from)
            }
        }
    };
}

output_pipe! {
    /// Reads a child's standard output.
    ChildStdout
}

output_pipe! {
    /// Reads a child's standard error.
    ChildStderr
}

fn into_blocking<T: AsFd + Into<OwnedFd>>(pipe: Async<T>) -> io::Result<OwnedFd> {
    rustix::io::ioctl_fionbio(&pipe, false).doing("make a pipe blocking")?;
    Ok(pipe.into_inner().into())
}

/// All that has come through a pipe.
pub(super) struct Capture {
    pipe: Option<Async<PipeReader>>,
    pub(super) bytes: Vec<u8>,
}

impl Capture {
    pub(super) fn new(pipe: Option<Async<PipeReader>>) -> Self {
        Self { pipe, bytes: Vec::new() }
    }

    pub(super) fn poll_to_end(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        /// Bounds one step, so that a child that never pauses cannot hold the loop.
        const STEP: u64 = 16 * 1024;
        while let Some(pipe) = &self.pipe {
            // What was read before a `WouldBlock` stays in `bytes`.
            let step = pipe.poll_read_with(cx, |pipe| pipe.take(STEP).read_to_end(&mut self.bytes));
            if ready!(step).doing("read the child's output")? < STEP as usize {
                self.pipe = None;
            }
        }
        Poll::Ready(Ok(()))
    }
}
