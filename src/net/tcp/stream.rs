//! The TCP stream.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use rustix::io::Errno;
use rustix::net::SocketType;

use crate::io::{Async, Origin};
use crate::net::ToSocketAddrs;
use crate::net::resolve::race_each;
use crate::net::socket::{delegate, endpoint, family, open, shutdown, socket};
use crate::net::stream::stream;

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
///
/// # Cancel safety
///
/// Dropping a read loses no data, and a write that is dropped has written nothing.
pub struct TcpStream {
    io: Async<std::net::TcpStream>,
}

socket!(TcpStream(std::net::TcpStream));
shutdown!(TcpStream);
endpoint!(TcpStream(std::net::TcpStream), SocketAddr);
stream!(TcpStream, short_read_drains: true);

impl TcpStream {
    /// Connects to the first of the addresses that answers, trying them in turn. One that is
    /// silent for 250 ms is joined by the next, and the addresses of a host name alternate between
    /// IPv6 and IPv4.
    ///
    /// # Errors
    ///
    /// If a host name cannot be resolved, and otherwise the error of the last address.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives all attempts up.
    pub async fn connect(address: impl ToSocketAddrs) -> io::Result<Self> {
        race_each(address, "connect to", Self::connect_to).await
    }

    async fn connect_to(address: SocketAddr) -> io::Result<Self> {
        let socket = open(family(address), SocketType::STREAM)?;
        Self::connect_socket(socket, address, Origin::NewConnection).await
    }

    pub(super) async fn connect_socket(
        socket: OwnedFd,
        address: SocketAddr,
        origin: Origin,
    ) -> io::Result<Self> {
        match rustix::net::connect(&socket, &address) {
            Ok(()) | Err(Errno::INPROGRESS) => {}
            Err(errno) => return Err(errno.into()),
        }
        // Not earlier: epoll reports a hang-up for a socket that has not begun to connect.
        let stream = Self { io: Async::with_origin(socket.into(), origin)? };
        // Asking again tells in one call whether it is done, and how it went.
        let outcome = |socket: &_| match rustix::net::connect(socket, &address) {
            Ok(()) | Err(Errno::ISCONN) => Ok(()),
            Err(Errno::ALREADY) => Err(io::ErrorKind::WouldBlock.into()),
            Err(errno) => Err(errno.into()),
        };
        poll_fn(|cx| stream.io.poll_write_with(cx, outcome)).await?;
        Ok(stream)
    }

    delegate! {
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
