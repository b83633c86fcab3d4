//! hyper's I/O traits, for sdev's streams and for anything with the `futures_io` ones.
#![allow(unsafe_code, reason = "hyper reads into memory that is not initialised")]

use std::io::{IoSlice, Result};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_io::{AsyncRead, AsyncWrite};
use hyper::rt::{Read, ReadBufCursor, Write};

use crate::net::{TcpStream, UnixStream};

/// The most that a TLS record holds. hyper's buffer may be far larger than what a read fills.
const MOST_ZEROED: usize = 16 * 1024;

pin_project_lite::pin_project! {
    /// Gives hyper's I/O traits to a stream that has those of `futures_io`, such as a TLS stream.
    ///
    /// Those traits need an initialised buffer, so each read first zeroes up to 16 KiB. sdev's
    /// own streams need no wrapper and no zeroing.
    ///
    /// ```
    /// use hyper::server::conn::http1;
    /// use hyper::{Response, service::service_fn};
    ///
    /// async fn serve(tls: impl futures::AsyncRead + futures::AsyncWrite + Unpin) {
    ///     let empty = service_fn(async |_| hyper::Result::Ok(Response::new(String::new())));
    ///     let served = http1::Builder::new().serve_connection(sdev::hyper::Io::new(tls), empty);
    ///     served.await.unwrap();
    /// }
    /// ```
    #[derive(Debug)]
    pub struct Io<T> {
        #[pin]
        inner: T,
    }
}

impl<T> Io<T> {
    /// Wraps a stream.
    pub fn new(inner: T) -> Self {
        Self { inner }
    }

    /// The stream inside.
    pub fn get_ref(&self) -> &T {
        &self.inner
    }

    /// The stream inside, to change.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.inner
    }

    /// Gives the stream back.
    pub fn into_inner(self) -> T {
        self.inner
    }

    fn pinned(self: Pin<&mut Self>) -> Pin<&mut T> {
        self.project().inner
    }
}

impl<T: AsyncRead> Read for Io<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut buf: ReadBufCursor<'_>,
    ) -> Poll<Result<()>> {
        let room = buf.initialize_unfilled_to(buf.remaining().min(MOST_ZEROED));
        let count = ready!(self.pinned().poll_read(cx, room))?;
        assert!(count <= room.len(), "poll_read must not count more bytes than its buffer holds");
        // SAFETY: all of `room` is initialised, and `count` lies within it.
        unsafe { buf.advance(count) };
        Poll::Ready(Ok(()))
    }
}

macro_rules! read_uninitialised {
    ($stream:ty) => {
        impl Read for $stream {
            #[inline]
            fn poll_read(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                mut buf: ReadBufCursor<'_>,
            ) -> Poll<Result<()>> {
                // SAFETY: only the kernel writes there, and it makes nothing uninitialised.
                let count = ready!(self.poll_read_uninit(cx, unsafe { buf.as_mut() }))?;
                // SAFETY: the read has initialised that many bytes.
                unsafe { buf.advance(count) };
                Poll::Ready(Ok(()))
            }
        }
    };
}

macro_rules! write_methods {
    ($writer:path, vectored: $vectored:literal) => {
        #[inline]
        fn poll_write(
            self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            buf: &[u8],
        ) -> Poll<Result<usize>> {
            AsyncWrite::poll_write($writer(self), cx, buf)
        }

        #[inline]
        fn poll_write_vectored(
            self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            bufs: &[IoSlice<'_>],
        ) -> Poll<Result<usize>> {
            AsyncWrite::poll_write_vectored($writer(self), cx, bufs)
        }

        #[inline]
        fn is_write_vectored(&self) -> bool {
            $vectored
        }

        #[inline]
        fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
            AsyncWrite::poll_flush($writer(self), cx)
        }

        fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
            AsyncWrite::poll_close($writer(self), cx)
        }
    };
}

read_uninitialised!(TcpStream);
read_uninitialised!(UnixStream);

impl Write for TcpStream {
    write_methods!(std::convert::identity, vectored: true);
}

impl Write for UnixStream {
    write_methods!(std::convert::identity, vectored: true);
}

impl<T: AsyncWrite> Write for Io<T> {
    // `futures_io` does not tell. Its default writes one slice a call, which would send a head and
    // its body in separate packets.
    write_methods!(Self::pinned, vectored: false);
}
