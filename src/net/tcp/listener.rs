//! The TCP listener.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll, ready};

use rustix::io::Errno;
use rustix::net::{SocketType, sockopt};

use crate::io::Async;
use crate::net::accept::{Pacer, listen, listener};
use crate::net::resolve::try_each;
use crate::net::socket::{delegate, family, open, socket};
use crate::net::{TcpStream, ToSocketAddrs};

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
listener!(TcpListener, TcpStream);

impl TcpListener {
    /// Listens on the first of the addresses that can be bound, with `SO_REUSEADDR` and the longest
    /// backlog that the system allows. Port 0 picks a free port.
    ///
    /// # Errors
    ///
    /// If a host name cannot be resolved, and otherwise the error of the last address.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, nothing has been bound.
    pub async fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        try_each(address, "listen on", |address| async move { Self::listen(address, false) }).await
    }

    /// [`bind`](Self::bind) with `SO_REUSEPORT`: all of this user's listeners that are bound this
    /// way share the port, and the kernel spreads the connections among them.
    ///
    /// # Errors
    ///
    /// Those of `bind`.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, nothing has been bound.
    pub async fn bind_reuse_port(address: impl ToSocketAddrs) -> io::Result<Self> {
        try_each(address, "listen on", |address| async move { Self::listen(address, true) }).await
    }

    fn listen(address: SocketAddr, reuse_port: bool) -> io::Result<Self> {
        let socket = open(family(address), SocketType::STREAM)?;
        sockopt::set_socket_reuseaddr(&socket, true)?;
        if reuse_port {
            sockopt::set_socket_reuseport(&socket, true)?;
        }
        Self::from_new(listen(socket, &address)?)
    }

    /// Waits for a connection, and gives it with the peer's address.
    ///
    /// # Errors
    ///
    /// The kernel's, such as `EMFILE` when a connection waits and descriptors have run out. It is
    /// fine to log the error and call this again: the connection stays queued, and the next attempt
    /// comes 50 ms after the one that failed.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses no connection.
    pub async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        poll_fn(|cx| self.poll_accept(cx)).await
    }

    /// [`accept`](Self::accept) for a future that is written by hand.
    pub fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(TcpStream, SocketAddr)>> {
        let (socket, peer) = ready!(self.pacer.poll_accept(cx, &self.io))?;
        let peer = peer.ok_or(Errno::AFNOSUPPORT)?.try_into()?;
        Poll::Ready(Ok((TcpStream::from_connection(socket)?, peer)))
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
