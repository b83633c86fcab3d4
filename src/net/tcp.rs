//! TCP listeners and streams.

use std::io;
use std::net::{Shutdown, SocketAddr};

use rustix::io::Errno;
use rustix::net::{SocketType, sockopt};

use super::ToSocketAddrs;
use super::accept::{Pacer, listen};
use super::resolve::try_each;
use super::socket::{delegate, endpoint, family, open, socket};
use super::stream::stream;
use crate::io::Async;

/// A TCP socket that accepts connections.
///
/// ```
/// use sdev::net::{TcpListener, TcpStream};
///
/// # sdev::block_on(async {
/// let listener = TcpListener::bind("127.0.0.1:0").await?;
/// let client = TcpStream::connect(listener.local_addr()?).await?;
/// let (_server, peer) = listener.accept().await?;
/// assert_eq!(peer, client.local_addr()?);
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
pub struct TcpListener {
    io: Async<std::net::TcpListener>,
    pacer: Pacer,
}

socket!(TcpListener(std::net::TcpListener), pacer);

impl TcpListener {
    /// Listens on the first of the addresses that can be bound, with `SO_REUSEADDR` and the longest
    /// backlog that the system allows. Port 0 picks a free port.
    ///
    /// # Errors
    ///
    /// If a host name cannot be resolved, and otherwise the error of the last address.
    pub async fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        try_each(address, "listen on", |address| async move { Self::listen(address, false) }).await
    }

    /// [`bind`](Self::bind) with `SO_REUSEPORT`: all of this user's listeners that are bound this
    /// way share the port, and the kernel spreads the connections among them.
    ///
    /// # Errors
    ///
    /// Those of `bind`.
    pub async fn bind_reuse_port(address: impl ToSocketAddrs) -> io::Result<Self> {
        try_each(address, "listen on", |address| async move { Self::listen(address, true) }).await
    }

    fn listen(address: SocketAddr, reuse_port: bool) -> io::Result<Self> {
        let socket = open(family(address), SocketType::STREAM)?;
        sockopt::set_socket_reuseaddr(&socket, true)?;
        if reuse_port {
            sockopt::set_socket_reuseport(&socket, true)?;
        }
        Self::from_nonblocking(listen(socket, &address)?)
    }

    /// Waits for a connection, and gives it with the peer's address. Dropping the future loses
    /// none.
    ///
    /// # Errors
    ///
    /// The kernel's, such as `EMFILE` when a connection waits and descriptors have run out. It is
    /// fine to log the error and call this again: the connection stays queued, and the next attempt
    /// comes 50 ms after the one that failed.
    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let (socket, peer) = self.pacer.accept(&self.io).await?;
        let peer = peer.ok_or(Errno::AFNOSUPPORT)?.try_into()?;
        Ok((TcpStream::from_nonblocking(socket)?, peer))
    }

    delegate! {
        /// The address that it listens on.
        local_addr() -> SocketAddr;
        /// The time to live of the packets that it sends.
        ttl() -> u32;
        /// Sets the time to live of the packets that it sends.
        set_ttl(ttl: u32) -> ();
    }
}

/// A TCP connection.
///
/// It has [`AsyncRead`](futures_io::AsyncRead) and [`AsyncWrite`](futures_io::AsyncWrite), and so
/// has a shared reference to it, so reading and writing at once needs no split.
///
/// ```
/// use futures::{AsyncReadExt, AsyncWriteExt};
/// use sdev::net::{TcpListener, TcpStream};
///
/// # sdev::block_on(async {
/// # let listener = TcpListener::bind("127.0.0.1:0").await?;
/// # let address = listener.local_addr()?;
/// # sdev::spawn(async move {
/// #     let (stream, _) = listener.accept().await?;
/// #     futures::io::copy(&stream, &mut &stream).await
/// # });
/// let mut stream = TcpStream::connect(address).await?;
/// stream.write_all(b"echo").await?;
/// let mut answer = [0; 4];
/// stream.read_exact(&mut answer).await?;
/// assert_eq!(&answer, b"echo");
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
pub struct TcpStream {
    io: Async<std::net::TcpStream>,
}

socket!(TcpStream(std::net::TcpStream));
endpoint!(TcpStream, SocketAddr);
stream!(TcpStream, short_read_drains: true);

impl TcpStream {
    /// Connects to the first of the addresses that answers, trying them in turn. Dropping the
    /// future gives the attempt up.
    ///
    /// # Errors
    ///
    /// If a host name cannot be resolved, and otherwise the error of the last address.
    pub async fn connect(address: impl ToSocketAddrs) -> io::Result<Self> {
        try_each(address, "connect to", Self::connect_to).await
    }

    async fn connect_to(address: SocketAddr) -> io::Result<Self> {
        let socket = open(family(address), SocketType::STREAM)?;
        match rustix::net::connect(&socket, &address) {
            Ok(()) | Err(Errno::INPROGRESS) => {}
            Err(errno) => return Err(errno.into()),
        }
        // Not earlier: epoll reports a hang-up for a socket that has not begun to connect.
        let stream = Self::from_nonblocking(socket)?;
        // Asking again tells in one call whether it is done, and how it went.
        let outcome = |socket: &_| match rustix::net::connect(socket, &address) {
            Ok(()) | Err(Errno::ISCONN) => Ok(()),
            Err(Errno::ALREADY) => Err(io::ErrorKind::WouldBlock.into()),
            Err(errno) => Err(errno.into()),
        };
        stream.io.write_with(outcome).await?;
        Ok(stream)
    }

    delegate! {
        /// Shuts down reading, writing or both.
        shutdown(how: Shutdown) -> ();
        /// Whether `TCP_NODELAY` is set.
        nodelay() -> bool;
        /// Sets `TCP_NODELAY`, which sends small writes at once instead of gathering them.
        set_nodelay(nodelay: bool) -> ();
        /// The time to live of the packets that it sends.
        ttl() -> u32;
        /// Sets the time to live of the packets that it sends.
        set_ttl(ttl: u32) -> ();
    }
}
