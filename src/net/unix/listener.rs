//! The Unix listener.

use std::future::poll_fn;
use std::io;
use std::os::unix::net::SocketAddr;
use std::path::Path;
use std::task::{Context, Poll, ready};

use rustix::net::{AddressFamily, SocketType};

use super::address::{at_path, to_kernel, unnamed};
use crate::io::Async;
use crate::net::UnixStream;
use crate::net::accept::{Pacer, listen, listener};
use crate::net::socket::{delegate, open, socket};

/// A Unix socket that accepts connections. Dropping it leaves its file in place.
///
/// ```
/// use sdev::net::{UnixListener, UnixStream};
///
/// # sdev::block_on(async {
/// # let directory = tempfile::tempdir()?;
/// let path = directory.path().join("control");
/// let listener = UnixListener::bind(&path)?;
/// let _client = UnixStream::connect(&path).await?;
/// let (server, _) = listener.accept().await?;
/// assert_eq!(server.peer_cred()?.pid(), Some(std::process::id()));
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
pub struct UnixListener {
    io: Async<std::os::unix::net::UnixListener>,
    pacer: Pacer,
}

socket!(UnixListener(std::os::unix::net::UnixListener), pacer);
listener!(UnixListener, UnixStream);

impl UnixListener {
    /// Listens at `path`, with the longest backlog that the system allows.
    ///
    /// # Errors
    ///
    /// [`AddrInUse`](io::ErrorKind::AddrInUse) if the file exists, and
    /// [`InvalidInput`](io::ErrorKind::InvalidInput) unless the path has 1 to 107 bytes.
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
        let socket = open(AddressFamily::UNIX, SocketType::STREAM)?;
        Self::from_new(listen(socket, &to_kernel(address)?)?)
    }

    /// Waits for a connection, and gives it with the peer's address.
    ///
    /// # Errors
    ///
    /// As for [`TcpListener::accept`](crate::net::TcpListener::accept), with the same pause after one.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses no connection.
    pub async fn accept(&self) -> io::Result<(UnixStream, SocketAddr)> {
        poll_fn(|cx| self.poll_accept(cx)).await
    }

    /// [`accept`](Self::accept) for a future that is written by hand.
    pub fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(UnixStream, SocketAddr)>> {
        let (socket, peer) = ready!(self.pacer.poll_accept(cx, &self.io))?;
        let stream = UnixStream::from_connection(socket)?;
        let named = peer.is_some_and(|it| it.addr_len() as usize > size_of::<AddressFamily>());
        let peer = if named { stream.peer_addr() } else { unnamed() }?;
        Poll::Ready(Ok((stream, peer)))
    }

    delegate! {
        /// The address that it listens on.
        local_addr() -> SocketAddr;
    }
}
