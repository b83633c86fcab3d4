//! Sending and receiving, for UDP and Unix datagram sockets alike.

use std::io;
use std::task::{Context, Poll};

use crate::io::Async;

/// Calls `receive`. Once reading has been shut down and nothing is left, the kernel would have us
/// wait for ever, so this gives `at_end`, which is what a blocking call returns.
#[inline]
pub(super) fn try_receive<S, T>(
    io: &Async<S>,
    receive: impl FnOnce(&S) -> io::Result<T>,
    at_end: impl FnOnce() -> io::Result<T>,
) -> io::Result<T> {
    let is_shut = io.registration.is_read_shut();
    match receive(io.get_ref()) {
        Err(error) if is_shut && error.kind() == io::ErrorKind::WouldBlock => at_end(),
        result => result,
    }
}

/// [`try_receive`] that waits.
#[inline]
pub(super) fn poll_receive<S, T>(
    io: &Async<S>,
    cx: &mut Context<'_>,
    mut receive: impl FnMut(&S) -> io::Result<T>,
    at_end: impl Fn() -> io::Result<T>,
) -> Poll<io::Result<T>> {
    io.poll_read_with(cx, |_| try_receive(io, &mut receive, &at_end))
}

/// The methods that both have. `$nobody` gives the sender of what is received after a shutdown.
macro_rules! datagram {
    ($name:ident, $address:ty, $nobody:path) => {
        const _: () = {
            use std::future::poll_fn;
            use std::io::Result;
            use std::task::{Context, Poll};

            use rustix::net::{RecvFlags, SendFlags, recv, send};
            use $crate::net::datagram::{poll_receive, try_receive};

            impl $name {
                /// Sends a datagram to the connected peer, and gives its length.
                ///
                /// # Errors
                ///
                /// The kernel's, as when there is no peer or the datagram is too long.
                ///
                /// # Cancel safety
                ///
                /// If the future is dropped, nothing has been sent.
                pub async fn send(&self, datagram: &[u8]) -> Result<usize> {
                    poll_fn(|cx| self.poll_send(cx, datagram)).await
                }

                /// Receives a datagram and gives its length. What does not fit in `buf` is lost, and
                /// only [`recv_message`](Self::recv_message) tells of that. Once reading has been
                /// shut down and nothing is left, this gives zero.
                ///
                /// # Errors
                ///
                /// The kernel's, which may be about an earlier send.
                ///
                /// # Cancel safety
                ///
                /// Dropping the future loses no datagram.
                pub async fn recv(&self, buf: &mut [u8]) -> Result<usize> {
                    poll_fn(|cx| self.poll_recv(cx, buf)).await
                }

                /// [`recv`](Self::recv) that also tells the sender.
                ///
                /// # Errors
                ///
                /// The kernel's, which may be about an earlier send.
                ///
                /// # Cancel safety
                ///
                /// Dropping the future loses no datagram.
                pub async fn recv_from(&self, buf: &mut [u8]) -> Result<(usize, $address)> {
                    poll_fn(|cx| self.poll_recv_from(cx, buf)).await
                }

                /// Waits for a datagram, and copies it to `buf` without taking it.
                ///
                /// # Errors
                ///
                /// Those of [`recv`](Self::recv).
                ///
                /// # Cancel safety
                ///
                /// Dropping the future loses nothing.
                pub async fn peek(&self, buf: &mut [u8]) -> Result<usize> {
                    let mut peek = |socket: &_| Ok(recv(socket, &mut *buf, RecvFlags::PEEK)?.0);
                    poll_fn(|cx| poll_receive(&self.io, cx, &mut peek, || Ok(0))).await
                }

                /// [`send`](Self::send) for a future that is written by hand.
                #[inline]
                pub fn poll_send(
                    &self,
                    cx: &mut Context<'_>,
                    datagram: &[u8],
                ) -> Poll<Result<usize>> {
                    self.io.poll_write_with(cx, |_| self.try_send(datagram))
                }

                /// [`recv`](Self::recv) for a future that is written by hand.
                #[inline]
                pub fn poll_recv(
                    &self,
                    cx: &mut Context<'_>,
                    buf: &mut [u8],
                ) -> Poll<Result<usize>> {
                    self.io.poll_read_with(cx, |_| self.try_recv(buf))
                }

                /// [`recv_from`](Self::recv_from) for a future that is written by hand.
                #[inline]
                pub fn poll_recv_from(
                    &self,
                    cx: &mut Context<'_>,
                    buf: &mut [u8],
                ) -> Poll<Result<(usize, $address)>> {
                    self.io.poll_read_with(cx, |_| self.try_recv_from(buf))
                }

                /// [`send`](Self::send) that never waits.
                ///
                /// # Errors
                ///
                /// [`WouldBlock`](std::io::ErrorKind::WouldBlock) if it would have to wait, and the
                /// kernel's.
                #[inline]
                pub fn try_send(&self, datagram: &[u8]) -> Result<usize> {
                    Ok(send(&self.io, datagram, SendFlags::NOSIGNAL)?)
                }

                /// [`recv`](Self::recv) that never waits.
                ///
                /// # Errors
                ///
                /// [`WouldBlock`](std::io::ErrorKind::WouldBlock) if it would have to wait, and the
                /// kernel's.
                #[inline]
                pub fn try_recv(&self, buf: &mut [u8]) -> Result<usize> {
                    try_receive(&self.io, |socket| socket.recv(buf), || Ok(0))
                }

                /// [`recv_from`](Self::recv_from) that never waits.
                ///
                /// # Errors
                ///
                /// [`WouldBlock`](std::io::ErrorKind::WouldBlock) if it would have to wait, and the
                /// kernel's.
                #[inline]
                pub fn try_recv_from(&self, buf: &mut [u8]) -> Result<(usize, $address)> {
                    try_receive(&self.io, |socket| socket.recv_from(buf), || Ok((0, $nobody()?)))
                }
            }
        };
    };
}

pub(super) use datagram;
