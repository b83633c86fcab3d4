//! The Unix stream.

use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::SocketAddr;
use std::path::Path;

use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketType};

use super::address::{at_path, to_kernel};
use super::{pair, passing};
use crate::io::Async;
use crate::io::retry::retry_while;
use crate::net::socket::{endpoint, open, shutdown, socket};
use crate::net::stream::stream;
use crate::net::{Received, UCred};
use crate::sys::ancillary;

/// A Unix stream connection.
///
/// It has [`AsyncRead`](futures_io::AsyncRead) and [`AsyncWrite`](futures_io::AsyncWrite), and so
/// has a shared reference to it, so reading and writing at once needs no split.
///
/// ```
/// use futures::{AsyncReadExt, AsyncWriteExt};
///
/// # sdev::block_on(async {
/// let (mut one, mut other) = sdev::net::UnixStream::pair()?;
/// one.write_all(b"hi").await?;
/// assert_eq!(other.read(&mut [0; 16]).await?, 2);
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Cancel safety
///
/// Dropping a read loses no data, and a write that is dropped has written nothing.
pub struct UnixStream {
    io: Async<std::os::unix::net::UnixStream>,
}

socket!(UnixStream(std::os::unix::net::UnixStream));
shutdown!(UnixStream);
endpoint!(UnixStream(std::os::unix::net::UnixStream), SocketAddr);
// A read also ends where descriptors or other credentials were sent along.
stream!(UnixStream, short_read_drains: false);

impl UnixStream {
    /// Connects to the listener at `path`, and waits while its backlog is full.
    ///
    /// # Errors
    ///
    /// [`NotFound`](io::ErrorKind::NotFound) if there is no such file, and
    /// [`ConnectionRefused`](io::ErrorKind::ConnectionRefused) if nobody listens there.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives the attempt up.
    pub async fn connect(path: impl AsRef<Path>) -> io::Result<Self> {
        let address = at_path(path)?;
        Self::connect_addr(&address).await
    }

    /// [`connect`](Self::connect) for an address, which may be abstract.
    ///
    /// # Errors
    ///
    /// Those of `connect`.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives the attempt up.
    pub async fn connect_addr(address: &SocketAddr) -> io::Result<Self> {
        let address = to_kernel(address)?;
        let socket = open(AddressFamily::UNIX, SocketType::STREAM)?;
        // The kernel has no event for a backlog that is no longer full.
        retry_while(Errno::AGAIN, || rustix::net::connect(&socket, &address)).await?;
        Self::from_connection(socket)
    }

    /// Makes two streams that are connected to each other.
    ///
    /// # Errors
    ///
    /// If descriptors have run out.
    pub fn pair() -> io::Result<(Self, Self)> {
        pair(SocketType::STREAM, Self::from_new)
    }

    /// Who the peer was when the connection was made.
    ///
    /// # Errors
    ///
    /// The kernel's.
    pub fn peer_cred(&self) -> io::Result<UCred> {
        crate::sys::peer_credentials(self.io.as_fd()).map(UCred::new)
    }

    /// Writes as many of `bytes` as there is room for, and gives their count. Duplicates of all of
    /// `fds` travel with the first, so write the rest without them.
    ///
    /// The peer must use [`recv_with_fds`](Self::recv_with_fds) for that byte. A plain read closes
    /// the descriptors.
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](io::ErrorKind::InvalidInput) for more than 253 descriptors, and for some
    /// with no bytes, which the kernel would drop. `ETOOMANYREFS` if this user has more on their way
    /// than the process may have open.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, nothing has been sent.
    pub async fn send_with_fds(&self, bytes: &[u8], fds: &[BorrowedFd<'_>]) -> io::Result<usize> {
        if bytes.is_empty() && !fds.is_empty() {
            let message = "cannot send descriptors on a stream without at least one byte";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        passing::send_with_fds(&self.io, bytes, fds).await
    }

    /// Reads, and takes the descriptors that came with those bytes. They are never of more than one
    /// send. See [`Received`] for an example.
    ///
    /// # Errors
    ///
    /// Those of a read. Being out of descriptors is none: see [`Received::fds_lost`].
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses neither bytes nor descriptors.
    pub async fn recv_with_fds(&self, buf: &mut [u8]) -> io::Result<Received> {
        // The kernel would part the descriptors from their bytes.
        if buf.is_empty() {
            return Ok(Received::bytes(0, false));
        }
        let receive =
            poll_fn(|cx| self.io.poll_read_with(cx, |it| ancillary::receive(it.as_fd(), buf)));
        receive.await.map(Received::message)
    }
}
