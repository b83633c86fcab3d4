//! A TCP socket that is being set up.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

use rustix::net::{AddressFamily, SocketType, sockopt};

use crate::error::Doing;
use crate::io::Origin;
use crate::net::socket::open;
use crate::net::{TcpListener, TcpStream};

/// A TCP socket that neither listens nor is connected yet, for the options that must be set before.
/// Those that it lacks can be set through [`AsFd`].
///
/// ```
/// use sdev::net::TcpSocket;
///
/// # sdev::block_on(async {
/// let socket = TcpSocket::new_v4()?;
/// socket.set_reuseaddr(true)?;
/// socket.bind(([127, 0, 0, 1], 0).into())?;
/// let listener = socket.listen(128)?;
///
/// let socket = TcpSocket::new_v4()?;
/// socket.set_keepalive(true)?;
/// let _stream = socket.connect(listener.local_addr()?).await?;
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Debug)]
pub struct TcpSocket(std::net::TcpStream);

macro_rules! options {
    ($($what:literal: $type:ty, $get:ident = $getter:path, $set:ident = $setter:path;)*) => {$(
        #[doc = concat!("Gives ", $what, ".")]
        ///
        /// # Errors
        ///
        /// The kernel's.
        pub fn $get(&self) -> io::Result<$type> {
            Ok($getter(self)?)
        }

        #[doc = concat!("Sets ", $what, ".")]
        ///
        /// # Errors
        ///
        /// The kernel's.
        pub fn $set(&self, value: $type) -> io::Result<()> {
            Ok($setter(self, value)?)
        }
    )*};
}

/// The kernel lowers a size to its limit, but takes only an `int`.
fn size(bytes: u32) -> usize {
    bytes.min(i32::MAX as u32) as usize
}

fn send_size(socket: &TcpSocket) -> rustix::io::Result<u32> {
    sockopt::socket_send_buffer_size(socket).map(|bytes| bytes as u32)
}

fn set_send_size(socket: &TcpSocket, bytes: u32) -> rustix::io::Result<()> {
    sockopt::set_socket_send_buffer_size(socket, size(bytes))
}

fn recv_size(socket: &TcpSocket) -> rustix::io::Result<u32> {
    sockopt::socket_recv_buffer_size(socket).map(|bytes| bytes as u32)
}

fn set_recv_size(socket: &TcpSocket, bytes: u32) -> rustix::io::Result<()> {
    sockopt::set_socket_recv_buffer_size(socket, size(bytes))
}

impl TcpSocket {
    /// Makes an IPv4 socket.
    ///
    /// # Errors
    ///
    /// If descriptors have run out.
    pub fn new_v4() -> io::Result<Self> {
        Ok(Self(open(AddressFamily::INET, SocketType::STREAM)?.into()))
    }

    /// Makes an IPv6 socket.
    ///
    /// # Errors
    ///
    /// If descriptors have run out, or the kernel has no IPv6.
    pub fn new_v6() -> io::Result<Self> {
        Ok(Self(open(AddressFamily::INET6, SocketType::STREAM)?.into()))
    }

    /// Takes a socket that was made elsewhere and is not connected. It is made non-blocking when it
    /// connects or listens.
    pub fn from_std_stream(socket: std::net::TcpStream) -> Self {
        Self(socket)
    }

    /// Gives it a local address. Port 0 picks a free port.
    ///
    /// # Errors
    ///
    /// The kernel's, such as [`AddrInUse`](io::ErrorKind::AddrInUse).
    pub fn bind(&self, address: SocketAddr) -> io::Result<()> {
        Ok(rustix::net::bind(self, &address)?)
    }

    /// Makes it use only the interface of this name, or any again with `None`.
    ///
    /// # Errors
    ///
    /// `ENODEV` if there is no such interface, and the kernel's.
    pub fn bind_device(&self, interface: Option<&[u8]>) -> io::Result<()> {
        let name = interface.unwrap_or_default();
        // The kernel would cut the name short, and might find another interface.
        if name.len() >= libc::IFNAMSIZ || name.contains(&0) {
            return Err(rustix::io::Errno::NODEV.into());
        }
        crate::sys::device::bind_to_device(self.as_fd(), name)
    }

    /// Connects it.
    ///
    /// # Errors
    ///
    /// The kernel's, such as [`ConnectionRefused`](io::ErrorKind::ConnectionRefused).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future gives the attempt up, and closes the socket.
    pub async fn connect(self, address: SocketAddr) -> io::Result<TcpStream> {
        self.0.set_nonblocking(true).doing("make a descriptor non-blocking")?;
        TcpStream::connect_socket(self.0.into(), address, Origin::AdoptedSocket).await
    }

    /// Makes it listen, with room for `backlog` connections or as many as the system allows.
    ///
    /// # Errors
    ///
    /// The kernel's, and if the loop cannot watch the socket.
    #[track_caller]
    pub fn listen(self, backlog: u32) -> io::Result<TcpListener> {
        rustix::net::listen(&self, backlog.try_into().unwrap_or(i32::MAX))?;
        TcpListener::from_std(OwnedFd::from(self).into())
    }

    /// The address that it is bound to.
    ///
    /// # Errors
    ///
    /// The kernel's.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// Takes the error that is pending on the socket, if there is one.
    ///
    /// # Errors
    ///
    /// The kernel's.
    pub fn take_error(&self) -> io::Result<Option<io::Error>> {
        self.0.take_error()
    }

    options! {
        "`SO_REUSEADDR`, which lets it bind a port while old connections linger there": bool,
            reuseaddr = sockopt::socket_reuseaddr, set_reuseaddr = sockopt::set_socket_reuseaddr;
        "`SO_REUSEPORT`, which lets several sockets of one user share a port": bool,
            reuseport = sockopt::socket_reuseport, set_reuseport = sockopt::set_socket_reuseport;
        "`SO_KEEPALIVE`, which probes an idle connection": bool,
            keepalive = sockopt::socket_keepalive, set_keepalive = sockopt::set_socket_keepalive;
        "`TCP_NODELAY`, which sends small writes at once": bool,
            nodelay = sockopt::tcp_nodelay, set_nodelay = sockopt::set_tcp_nodelay;
        "`SO_SNDBUF` in bytes. The kernel doubles what is set": u32,
            send_buffer_size = send_size, set_send_buffer_size = set_send_size;
        "`SO_RCVBUF` in bytes. The kernel doubles what is set": u32,
            recv_buffer_size = recv_size, set_recv_buffer_size = set_recv_size;
    }
}

impl AsFd for TcpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for TcpSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

impl From<TcpSocket> for OwnedFd {
    fn from(socket: TcpSocket) -> Self {
        socket.0.into()
    }
}
