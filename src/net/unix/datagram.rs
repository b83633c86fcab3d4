//! The Unix datagram socket.

use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::SocketAddr;
use std::path::Path;
use std::task::{Context, Poll};

use rustix::io::Errno;
use rustix::net::{AddressFamily, SendFlags, SocketType, sockopt};

use super::address::{at_path, from_kernel, to_kernel, unnamed};
use super::{pair, passing};
use crate::io::Async;
use crate::io::retry::{RetryTimer, retry_while};
use crate::net::Received;
use crate::net::datagram::{datagram, poll_receive};
use crate::net::socket::{delegate, endpoint, open, shutdown, socket};
use crate::sys::ancillary;

/// A Unix datagram socket. Dropping it leaves its file in place.
///
/// ```
/// # sdev::block_on(async {
/// let (one, other) = sdev::net::UnixDatagram::pair()?;
/// one.send(b"first").await?;
/// one.send(b"second").await?;
/// assert_eq!(other.recv(&mut [0; 16]).await?, 5);
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
pub struct UnixDatagram {
    io: Async<std::os::unix::net::UnixDatagram>,
    retry: RetryTimer,
}

socket!(UnixDatagram(std::os::unix::net::UnixDatagram), retry);
shutdown!(UnixDatagram);
endpoint!(UnixDatagram(std::os::unix::net::UnixDatagram), SocketAddr);
datagram!(UnixDatagram, SocketAddr, unnamed);

impl UnixDatagram {
    /// Makes a socket that receives at `path`.
    ///
    /// # Errors
    ///
    /// Those of [`UnixListener::bind`](crate::net::UnixListener::bind).
    #[track_caller]
    pub fn bind(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::bind_addr(&at_path(path)?)
    }

    /// [`bind`](Self::bind) for an address, which may be abstract.
    ///
    /// # Errors
    ///
    /// [`AddrInUse`](io::ErrorKind::AddrInUse) if it is taken.
    #[track_caller]
    pub fn bind_addr(address: &SocketAddr) -> io::Result<Self> {
        let socket = Self::unbound()?;
        rustix::net::bind(&socket.io, &to_kernel(address)?)?;
        Ok(socket)
    }

    /// Makes a socket that has no address.
    ///
    /// # Errors
    ///
    /// If descriptors have run out.
    #[track_caller]
    pub fn unbound() -> io::Result<Self> {
        Self::from_new(open(AddressFamily::UNIX, SocketType::DGRAM)?)
    }

    /// Makes two sockets that are connected to each other.
    ///
    /// # Errors
    ///
    /// If descriptors have run out.
    pub fn pair() -> io::Result<(Self, Self)> {
        pair(SocketType::DGRAM, Self::from_new)
    }

    /// Makes the socket at `path` the peer: [`send`](Self::send) goes there, and nobody else is
    /// heard.
    ///
    /// # Errors
    ///
    /// Those of [`UnixStream::connect`](super::UnixStream::connect).
    pub fn connect(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.connect_addr(&at_path(path)?)
    }

    /// Sends a datagram to the socket at `path`, and gives its length.
    ///
    /// While that socket is full this retries on a timer, since only a connected sender is told
    /// when there is room.
    ///
    /// # Errors
    ///
    /// Those of [`UnixStream::connect`](super::UnixStream::connect), and if the datagram is too long.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, nothing has been sent.
    pub async fn send_to(&self, datagram: &[u8], path: impl AsRef<Path>) -> io::Result<usize> {
        let address = at_path(path)?;
        self.send_to_addr(datagram, &address).await
    }

    /// [`send_to`](Self::send_to) for an address, which may be abstract.
    ///
    /// # Errors
    ///
    /// Those of `send_to`.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, nothing has been sent.
    pub async fn send_to_addr(&self, datagram: &[u8], address: &SocketAddr) -> io::Result<usize> {
        let target = to_kernel(address)?;
        retry_while(Errno::AGAIN, || {
            rustix::net::sendto(&self.io, datagram, SendFlags::NOSIGNAL, &target)
        })
        .await
    }

    /// [`send_to`](Self::send_to) for a future that is written by hand.
    pub fn poll_send_to(
        &self,
        cx: &mut Context<'_>,
        datagram: &[u8],
        path: impl AsRef<Path>,
    ) -> Poll<io::Result<usize>> {
        let target = to_kernel(&at_path(path)?)?;
        let send = || rustix::net::sendto(&self.io, datagram, SendFlags::NOSIGNAL, &target);
        self.retry.poll_while(cx, Errno::AGAIN, send)
    }

    /// [`send`](Self::send) with duplicates of `fds`. The datagram may be empty. See [`Received`] for
    /// an example.
    ///
    /// # Errors
    ///
    /// Those of `send`, and [`InvalidInput`](io::ErrorKind::InvalidInput) for more than 253
    /// descriptors. `ETOOMANYREFS` if this user has more on their way than the process may have open.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, nothing has been sent.
    pub async fn send_with_fds(
        &self,
        datagram: &[u8],
        fds: &[BorrowedFd<'_>],
    ) -> io::Result<usize> {
        passing::send_with_fds(&self.io, datagram, fds).await
    }

    /// [`recv`](Self::recv) that takes the descriptors which came with the datagram, where `recv`
    /// closes them. It also tells whether the datagram was cut, and can tell who sent it.
    ///
    /// # Errors
    ///
    /// Those of `recv`. Being out of descriptors is none: see [`Received::fds_lost`].
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses neither a datagram nor a descriptor.
    pub async fn recv_with_fds(&self, buf: &mut [u8]) -> io::Result<Received> {
        Ok(self.recv_message(buf).await?.0)
    }

    /// [`recv_with_fds`](Self::recv_with_fds) that also tells the sender's address.
    ///
    /// # Errors
    ///
    /// Those of `recv_with_fds`.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses neither a datagram nor a descriptor.
    pub async fn recv_message(&self, buf: &mut [u8]) -> io::Result<(Received, SocketAddr)> {
        let mut receive = |socket: &std::os::unix::net::UnixDatagram| {
            let message = ancillary::receive(socket.as_fd(), buf)?;
            let sender = from_kernel(message.sender())?;
            Ok((Received::message(message), sender))
        };
        let at_end = || Ok((Received::bytes(0, false), unnamed()?));
        poll_fn(|cx| poll_receive(&self.io, cx, &mut receive, at_end)).await
    }

    /// Sets `SO_PASSCRED`, with which the kernel vouches for [each sender](Received::cred).
    ///
    /// A datagram that was queued before has no process id, and the ids of the user `nobody`. A
    /// socket with this option and no address is given an abstract one when it sends.
    ///
    /// # Errors
    ///
    /// The kernel's.
    pub fn set_passcred(&self, passcred: bool) -> io::Result<()> {
        Ok(sockopt::set_socket_passcred(&self.io, passcred)?)
    }

    delegate! {
        /// [`connect`](Self::connect) for an address, which may be abstract.
        connect_addr(address: &SocketAddr) -> ();
    }
}
