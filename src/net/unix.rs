//! Unix listeners, streams and datagram sockets.

use std::future::poll_fn;
use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;
use std::path::Path;
use std::task::Poll;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{AddressFamily, SendFlags, SocketAddrUnix, SocketType};

use super::accept::{Pacer, listen};
use super::socket::{FLAGS, datagram, delegate, endpoint, open, socket};
use super::stream::stream;
use crate::io::Async;
use crate::task::budget;
use crate::time::sleep;

fn to_kernel(address: &SocketAddr) -> rustix::io::Result<SocketAddrUnix> {
    match (address.as_pathname(), address.as_abstract_name()) {
        (Some(path), _) => SocketAddrUnix::new(path),
        (_, Some(name)) => SocketAddrUnix::new_abstract_name(name),
        _ => Ok(SocketAddrUnix::new_unnamed()),
    }
}

/// std takes an empty path for an unnamed address, and binding that makes a name up.
fn at_path(path: impl AsRef<Path>) -> io::Result<SocketAddr> {
    if path.as_ref().as_os_str().is_empty() {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "the socket's path is empty"));
    }
    SocketAddr::from_pathname(path)
}

fn pair<T>(kind: SocketType, adopt: fn(OwnedFd) -> io::Result<T>) -> io::Result<(T, T)> {
    let (one, other) = rustix::net::socketpair(AddressFamily::UNIX, kind, FLAGS, None)?;
    Ok((adopt(one)?, adopt(other)?))
}

/// Retries on a timer while a socket that we are not connected to is full. The kernel has no event
/// for the end of that.
async fn when_there_is_room<T>(attempt: impl Fn() -> rustix::io::Result<T>) -> io::Result<T> {
    const LONGEST_PAUSE: Duration = Duration::from_millis(50);
    let mut pause = Duration::from_micros(100);
    loop {
        match poll_fn(|cx| budget::spend(cx, |_| Poll::Ready(attempt()))).await {
            Err(Errno::AGAIN) => sleep(pause).await,
            result => return Ok(result?),
        }
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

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
        Self::from_nonblocking(listen(socket, &to_kernel(address)?)?)
    }

    /// Waits for a connection, and gives it with the peer's address. Dropping the future loses
    /// none.
    ///
    /// # Errors
    ///
    /// As for [`TcpListener::accept`](super::TcpListener::accept), with the same pause after one.
    pub async fn accept(&self) -> io::Result<(UnixStream, SocketAddr)> {
        let (socket, peer) = self.pacer.accept(&self.io).await?;
        let stream = UnixStream::from_nonblocking(socket)?;
        let named = peer.is_some_and(|it| it.addr_len() as usize > size_of::<AddressFamily>());
        let peer = if named { stream.peer_addr() } else { SocketAddr::from_pathname("") }?;
        Ok((stream, peer))
    }

    delegate! {
        /// The address that it listens on.
        local_addr() -> SocketAddr;
    }
}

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
pub struct UnixStream {
    io: Async<std::os::unix::net::UnixStream>,
}

socket!(UnixStream(std::os::unix::net::UnixStream));
endpoint!(UnixStream, SocketAddr);
// A read also ends where descriptors or other credentials were sent along.
stream!(UnixStream, short_read_drains: false);

impl UnixStream {
    /// Connects to the listener at `path`, and waits while its backlog is full. Dropping the future
    /// gives the attempt up.
    ///
    /// # Errors
    ///
    /// [`NotFound`](io::ErrorKind::NotFound) if there is no such file, and
    /// [`ConnectionRefused`](io::ErrorKind::ConnectionRefused) if nobody listens there.
    pub async fn connect(path: impl AsRef<Path>) -> io::Result<Self> {
        let address = at_path(path)?;
        Self::connect_addr(&address).await
    }

    /// [`connect`](Self::connect) for an address, which may be abstract.
    ///
    /// # Errors
    ///
    /// Those of `connect`.
    pub async fn connect_addr(address: &SocketAddr) -> io::Result<Self> {
        let address = to_kernel(address)?;
        let socket = open(AddressFamily::UNIX, SocketType::STREAM)?;
        when_there_is_room(|| rustix::net::connect(&socket, &address)).await?;
        Self::from_nonblocking(socket)
    }

    /// Makes two streams that are connected to each other.
    ///
    /// # Errors
    ///
    /// If descriptors have run out.
    pub fn pair() -> io::Result<(Self, Self)> {
        pair(SocketType::STREAM, Self::from_nonblocking)
    }

    /// Who the peer was when the connection was made.
    ///
    /// # Errors
    ///
    /// The kernel's.
    pub fn peer_cred(&self) -> io::Result<UCred> {
        let libc::ucred { pid, uid, gid } = crate::sys::peer_credentials(self.as_fd())?;
        Ok(UCred { pid: pid.try_into().ok().filter(|&pid| pid != 0), uid, gid })
    }

    delegate! {
        /// Shuts down reading, writing or both.
        shutdown(how: Shutdown) -> ();
    }
}

/// The process at the other end of a [`UnixStream`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UCred {
    pid: Option<u32>,
    uid: u32,
    gid: u32,
}

impl UCred {
    /// Its process id, unless it is outside this PID namespace.
    pub fn pid(&self) -> Option<u32> {
        self.pid
    }

    /// Its effective user id.
    pub fn uid(&self) -> u32 {
        self.uid
    }

    /// Its effective group id.
    pub fn gid(&self) -> u32 {
        self.gid
    }
}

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
}

socket!(UnixDatagram(std::os::unix::net::UnixDatagram));
endpoint!(UnixDatagram, SocketAddr);
datagram!(UnixDatagram, SocketAddr);

impl UnixDatagram {
    /// Makes a socket that receives at `path`.
    ///
    /// # Errors
    ///
    /// Those of [`UnixListener::bind`].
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
        rustix::net::bind(&socket, &to_kernel(address)?)?;
        Ok(socket)
    }

    /// Makes a socket that has no address.
    ///
    /// # Errors
    ///
    /// If descriptors have run out.
    #[track_caller]
    pub fn unbound() -> io::Result<Self> {
        Self::from_nonblocking(open(AddressFamily::UNIX, SocketType::DGRAM)?)
    }

    /// Makes two sockets that are connected to each other.
    ///
    /// # Errors
    ///
    /// If descriptors have run out.
    pub fn pair() -> io::Result<(Self, Self)> {
        pair(SocketType::DGRAM, Self::from_nonblocking)
    }

    /// Makes the socket at `path` the peer: [`send`](Self::send) goes there, and nobody else is
    /// heard.
    ///
    /// # Errors
    ///
    /// Those of [`UnixStream::connect`].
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
    /// Those of [`UnixStream::connect`], and if the datagram is too long.
    pub async fn send_to(&self, datagram: &[u8], path: impl AsRef<Path>) -> io::Result<usize> {
        let address = at_path(path)?;
        self.send_to_addr(datagram, &address).await
    }

    /// [`send_to`](Self::send_to) for an address, which may be abstract.
    ///
    /// # Errors
    ///
    /// Those of `send_to`.
    pub async fn send_to_addr(&self, datagram: &[u8], address: &SocketAddr) -> io::Result<usize> {
        let target = to_kernel(address)?;
        when_there_is_room(|| rustix::net::sendto(self, datagram, SendFlags::NOSIGNAL, &target))
            .await
    }

    delegate! {
        /// [`connect`](Self::connect) for an address, which may be abstract.
        connect_addr(address: &SocketAddr) -> ();
        /// Shuts down reading, writing or both.
        shutdown(how: Shutdown) -> ();
    }
}
