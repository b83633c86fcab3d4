//! Reading and writing, for TCP and Unix streams alike.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::task::{Context, Poll};

use rustix::net::{SendAncillaryBuffer, SendFlags};

use crate::io::{Async, Direction};

/// The most slices that the kernel takes in one call.
pub(super) const MAX_SLICES: usize = libc::UIO_MAXIOV as usize;
/// Up to this many bytes, copying slices together costs less than having the kernel gather them.
const MOST_JOINED: usize = 512;

/// Polls a `read` into `room` bytes. Where `short_drains`, one that leaves room has emptied the
/// socket, so the next waits for an edge without asking the kernel first.
#[inline]
pub(super) fn poll_read<T>(
    io: &Async<T>,
    cx: &mut Context<'_>,
    short_drains: bool,
    room: usize,
    mut read: impl FnMut(&T) -> rustix::io::Result<usize>,
) -> Poll<io::Result<usize>> {
    if room == 0 {
        return Poll::Ready(Ok(0));
    }
    let is_short = |count: &usize| short_drains && (1..room).contains(count);
    io.registration.poll_draining(Direction::Read, cx, || Ok(read(io.get_ref())?), is_short)
}

pub(super) fn send_vectored(socket: impl AsFd, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
    let bufs = &bufs[..bufs.len().min(MAX_SLICES)];
    let mut joined = [0; MOST_JOINED];
    if let Some(joined) = join(bufs, &mut joined) {
        return Ok(rustix::net::send(socket, joined, SendFlags::NOSIGNAL)?);
    }
    Ok(rustix::net::sendmsg(
        socket,
        bufs,
        &mut SendAncillaryBuffer::default(),
        SendFlags::NOSIGNAL,
    )?)
}

/// Copies the slices into `room`, if they fit.
fn join<'a>(bufs: &[IoSlice<'_>], room: &'a mut [u8]) -> Option<&'a [u8]> {
    let mut length = 0;
    for buf in bufs {
        room[length..].get_mut(..buf.len())?.copy_from_slice(buf);
        length += buf.len();
    }
    Some(&room[..length])
}

/// The methods of a stream, and the I/O traits for it and for a shared reference to it.
macro_rules! stream {
    ($name:ident, short_read_drains: $drains:literal) => {
        const _: () = {
            use std::io::{IoSlice, IoSliceMut, Result};
            use std::pin::Pin;
            use std::task::{Context, Poll};

            use rustix::net::{RecvFlags, SendFlags, recv, send};
            use $crate::net::stream::{MAX_SLICES, poll_read, send_vectored};

            impl $name {
                /// Reads what has arrived, and never waits. Zero means the end of the stream, or an
                /// empty `buf`.
                ///
                /// # Errors
                ///
                /// [`WouldBlock`](std::io::ErrorKind::WouldBlock) if it would have to wait, and the
                /// kernel's.
                pub fn try_read(&self, buf: &mut [u8]) -> Result<usize> {
                    Ok(rustix::io::read(&self.io, buf)?)
                }

                /// Writes as much as there is room for, and never waits.
                ///
                /// # Errors
                ///
                /// [`WouldBlock`](std::io::ErrorKind::WouldBlock) if it would have to wait, and the
                /// kernel's.
                pub fn try_write(&self, buf: &[u8]) -> Result<usize> {
                    Ok(send(&self.io, buf, SendFlags::NOSIGNAL)?)
                }

                /// Waits for data as a read does, and copies it to `buf` without taking it.
                ///
                /// # Errors
                ///
                /// Those of a read.
                ///
                /// # Cancel safety
                ///
                /// Dropping the future loses nothing.
                pub async fn peek(&self, buf: &mut [u8]) -> Result<usize> {
                    let mut peek = |socket: &_| Ok(recv(socket, &mut *buf, RecvFlags::PEEK)?.0);
                    std::future::poll_fn(|cx| self.io.poll_read_with(cx, &mut peek)).await
                }

                pub(in crate::net) fn from_connection(fd: std::os::fd::OwnedFd) -> Result<Self> {
                    Ok(Self { io: Async::with_origin(fd.into(), $crate::io::Origin::NewConnection)? })
                }

                pub(super) fn close_writing(&self) -> Result<()> {
                    match self.shutdown(std::net::Shutdown::Write) {
                        // The connection has ended already, which is what was asked for.
                        Err(error) if error.kind() == std::io::ErrorKind::NotConnected => Ok(()),
                        result => result,
                    }
                }

                /// `poll_read` that initialises as many bytes of `buf` as it says it has read.
                #[cfg(feature = "hyper")]
                #[inline]
                pub(crate) fn poll_read_uninit(
                    &self,
                    cx: &mut Context<'_>,
                    buf: &mut [std::mem::MaybeUninit<u8>],
                ) -> Poll<Result<usize>> {
                    poll_read(&self.io, cx, $drains, buf.len(), |socket| {
                        recv(socket, &mut *buf, RecvFlags::empty()).map(|((read, _), _)| read.len())
                    })
                }
            }

    $crate::net::stream::stream!(@traits $name, $drains);
    $crate::net::stream::stream!(@traits &$name, $drains);
        };
    };
    (@traits $type:ty, $drains:literal) => {
        impl futures_io::AsyncRead for $type {
            #[inline]
            fn poll_read(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buf: &mut [u8],
            ) -> Poll<Result<usize>> {
                poll_read(&self.io, cx, $drains, buf.len(), |socket| {
                    recv(socket, &mut *buf, RecvFlags::empty()).map(|(count, _)| count)
                })
            }

            fn poll_read_vectored(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                bufs: &mut [IoSliceMut<'_>],
            ) -> Poll<Result<usize>> {
                let slices = bufs.len().min(MAX_SLICES);
                let bufs = &mut bufs[..slices];
                let room = bufs.iter().map(|buf| buf.len()).sum();
                poll_read(&self.io, cx, $drains, room, |socket| rustix::io::readv(socket, bufs))
            }
        }

        #[cfg(feature = "tokio")]
        impl tokio::io::AsyncRead for $type {
            #[inline]
            fn poll_read(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buf: &mut tokio::io::ReadBuf<'_>,
            ) -> Poll<Result<()>> {
                poll_read(&self.io, cx, $drains, buf.remaining(), |socket| $crate::io::recv_into(socket, buf))
                    .map_ok(drop)
            }
        }

        #[cfg(feature = "tokio")]
        $crate::io::tokio_write!($type, vectored: true);

        /// Nothing is buffered. Closing shuts down the writing side, and reading goes on.
        impl futures_io::AsyncWrite for $type {
            #[inline]
            fn poll_write(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buf: &[u8],
            ) -> Poll<Result<usize>> {
                self.io.poll_write_with(cx, |socket| Ok(send(socket, buf, SendFlags::NOSIGNAL)?))
            }

            fn poll_write_vectored(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                bufs: &[IoSlice<'_>],
            ) -> Poll<Result<usize>> {
                self.io.poll_write_with(cx, |socket| send_vectored(socket, bufs))
            }

            fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<()>> {
                Poll::Ready(Ok(()))
            }

            fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<()>> {
                Poll::Ready(self.close_writing())
            }
        }
    };
}

pub(super) use stream;
