//! tokio's I/O traits. Reads go straight into the caller's buffer, which is not zeroed first.
#![allow(unsafe_code, reason = "tokio reads into memory that is not initialised")]

use std::io::{Read, Result, Write};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use rustix::net::{RecvFlags, recv};
use tokio::io::{AsyncRead, ReadBuf};

use super::{Async, Fifo, Stderr, Stdin, Stdout};

/// Lets `read` fill the rest of `buf`, and gives its count. It returns the start of its room,
/// initialised, and must make nothing uninitialised.
#[inline]
fn fill_read_buf<E>(
    buf: &mut ReadBuf<'_>,
    read: impl FnOnce(&mut [MaybeUninit<u8>]) -> std::result::Result<&mut [u8], E>,
) -> std::result::Result<usize, E> {
    // SAFETY: `read` is sdev's own, and makes nothing uninitialised.
    let room = unsafe { buf.unfilled_mut() };
    let start = room.as_ptr().cast();
    let filled = read(room)?;
    assert!(
        filled.is_empty() || filled.as_ptr() == start,
        "a read must fill its room from the start"
    );
    let count = filled.len();
    // SAFETY: those bytes were just seen as a `[u8]`.
    unsafe { buf.assume_init(count) };
    buf.advance(count);
    Ok(count)
}

/// One read(2) into the rest of `buf`.
fn read_into(fd: impl AsFd, buf: &mut ReadBuf<'_>) -> rustix::io::Result<usize> {
    fill_read_buf(buf, |room| Ok(rustix::io::read(fd, room)?.0))
}

/// [`read_into`] for a socket, where recv(2) is the shorter way.
#[inline]
pub(crate) fn recv_into(socket: impl AsFd, buf: &mut ReadBuf<'_>) -> rustix::io::Result<usize> {
    fill_read_buf(buf, |room| Ok(recv(socket, room, RecvFlags::empty())?.0.0))
}

/// Gives a type tokio's `AsyncWrite`, as a forward to that of `futures_io`.
macro_rules! tokio_write {
    (impl[$($generics:tt)*] $type:ty, vectored: $vectored:expr $(, where $($bounds:tt)+)?) => {
        impl<$($generics)*> ::tokio::io::AsyncWrite for $type $(where $($bounds)+)? {
            #[inline]
            fn poll_write(
                self: std::pin::Pin<&mut Self>,
                cx: &mut std::task::Context<'_>,
                buf: &[u8],
            ) -> std::task::Poll<std::io::Result<usize>> {
                futures_io::AsyncWrite::poll_write(self, cx, buf)
            }

            fn poll_write_vectored(
                self: std::pin::Pin<&mut Self>,
                cx: &mut std::task::Context<'_>,
                bufs: &[std::io::IoSlice<'_>],
            ) -> std::task::Poll<std::io::Result<usize>> {
                futures_io::AsyncWrite::poll_write_vectored(self, cx, bufs)
            }

            fn is_write_vectored(&self) -> bool {
                ($vectored)(self)
            }

            fn poll_flush(
                self: std::pin::Pin<&mut Self>,
                cx: &mut std::task::Context<'_>,
            ) -> std::task::Poll<std::io::Result<()>> {
                futures_io::AsyncWrite::poll_flush(self, cx)
            }

            fn poll_shutdown(
                self: std::pin::Pin<&mut Self>,
                cx: &mut std::task::Context<'_>,
            ) -> std::task::Poll<std::io::Result<()>> {
                futures_io::AsyncWrite::poll_close(self, cx)
            }
        }
    };
    ($type:ty, vectored: $vectored:literal) => {
        $crate::io::tokio_write!(impl[] $type, vectored: |_| $vectored);
    };
}

pub(crate) use tokio_write;

tokio_write!(Fifo, vectored: true);
tokio_write!(Stdout, vectored: false);
tokio_write!(Stderr, vectored: false);
tokio_write!(impl[T: Write] Async<T>, vectored: Async::is_plain);
tokio_write!(impl[T] &Async<T>, vectored: |it: &&Async<T>| it.is_plain(), where for<'a> &'a T: Write);

fn poll_read_async<T: AsFd, A: std::borrow::Borrow<Async<T>> + futures_io::AsyncRead + Unpin>(
    reader: Pin<&mut A>,
    cx: &mut Context<'_>,
    buf: &mut ReadBuf<'_>,
) -> Poll<Result<()>> {
    let io: &Async<T> = (*reader).borrow();
    if io.is_plain() {
        return io.poll_read_with(cx, |file| Ok(read_into(file, buf).map(drop)?));
    }
    let count = ready!(reader.poll_read(cx, buf.initialize_unfilled()))?;
    buf.advance(count);
    Poll::Ready(Ok(()))
}

/// std's files, sockets and pipes are read with no zeroing. Any other [`Read`] needs a buffer that
/// is initialised, so what is not is zeroed.
impl<T: AsFd + Read> AsyncRead for Async<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<Result<()>> {
        poll_read_async::<T, _>(self, cx, buf)
    }
}

impl<T: AsFd> AsyncRead for &Async<T>
where
    for<'a> &'a T: Read,
{
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<Result<()>> {
        poll_read_async::<T, _>(self, cx, buf)
    }
}

impl AsyncRead for Fifo {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<Result<()>> {
        self.poll_read_with(cx, buf.remaining(), |file| read_into(file, buf)).map_ok(drop)
    }
}

impl AsyncRead for Stdin {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<Result<()>> {
        // SAFETY: only the kernel writes there, and it makes nothing uninitialised.
        let count = ready!(self.own()?.poll_read_uninit(cx, unsafe { buf.unfilled_mut() }))?;
        // SAFETY: the read has initialised that many bytes.
        unsafe { buf.assume_init(count) };
        buf.advance(count);
        Poll::Ready(Ok(()))
    }
}
