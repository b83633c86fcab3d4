//! What a passed descriptor is, and the types that it can be taken as.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::{fmt, io};

use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketType, ipproto, sockopt};

use crate::net::{TcpListener, TcpStream, UdpSocket, UnixDatagram, UnixListener, UnixStream};

/// A type that a passed descriptor can be taken as. This trait is sealed.
///
/// The streams are for `Accept=yes` and for stored connections. [`OwnedFd`] fits anything.
#[expect(private_bounds, reason = "that is the seal")]
pub trait Passed: Take {}

pub(super) trait Take: Sized {
    /// `None` if anything will do.
    const KIND: Option<Kind>;

    /// Empties `slot`, unless it fails.
    fn take(slot: &mut Option<OwnedFd>) -> io::Result<Option<Self>>;
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    TcpListener,
    TcpStream,
    UdpSocket,
    UnixListener,
    UnixStream,
    UnixDatagram,
    OtherSocket,
    NoSocket,
}

impl Kind {
    pub(super) fn of(fd: BorrowedFd<'_>) -> io::Result<Self> {
        use AddressFamily as Family;
        let family = match sockopt::socket_domain(fd) {
            // The second is for an `O_PATH` descriptor.
            Err(Errno::NOTSOCK | Errno::BADF) => return Ok(Self::NoSocket),
            family => family?,
        };
        let (shape, listens) = (sockopt::socket_type(fd)?, sockopt::socket_acceptconn(fd)?);
        let is_tcp = matches!(sockopt::socket_protocol(fd)?, Some(ipproto::TCP | ipproto::MPTCP));
        Ok(match (family, shape) {
            (Family::INET | Family::INET6, SocketType::STREAM) if is_tcp => {
                if listens {
                    Self::TcpListener
                } else {
                    Self::TcpStream
                }
            }
            (Family::INET | Family::INET6, SocketType::DGRAM) => Self::UdpSocket,
            (Family::UNIX, SocketType::STREAM) if listens => Self::UnixListener,
            (Family::UNIX, SocketType::STREAM) => Self::UnixStream,
            (Family::UNIX, SocketType::DGRAM) => Self::UnixDatagram,
            _ => Self::OtherSocket,
        })
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TcpListener => "a TCP listener",
            Self::TcpStream => "a TCP stream",
            Self::UdpSocket => "a UDP socket",
            Self::UnixListener => "a Unix stream listener",
            Self::UnixStream => "a Unix stream",
            Self::UnixDatagram => "a Unix datagram socket",
            Self::OtherSocket => "a socket of another kind",
            Self::NoSocket => "a file, pipe or device",
        })
    }
}

impl Passed for OwnedFd {}

impl Take for OwnedFd {
    const KIND: Option<Kind> = None;

    fn take(slot: &mut Option<OwnedFd>) -> io::Result<Option<Self>> {
        match slot.as_ref().map(|fd| rustix::io::ioctl_fionbio(fd, true)) {
            // An `O_PATH` descriptor has no such flag.
            None | Some(Ok(()) | Err(Errno::BADF)) => Ok(slot.take()),
            Some(Err(errno)) => Err(errno.into()),
        }
    }
}

macro_rules! sockets {
    ($($socket:ident),*) => {$(
        impl Passed for $socket {}

        impl Take for $socket {
            const KIND: Option<Kind> = Some(Kind::$socket);

            fn take(slot: &mut Option<OwnedFd>) -> io::Result<Option<Self>> {
                let Some(fd) = slot else { return Ok(None) };
                // `from_std` closes what it fails to register, so it gets a duplicate.
                let socket = Self::from_std(fd.try_clone()?.into())?;
                *slot = None;
                Ok(Some(socket))
            }
        }
    )*};
}

sockets!(TcpListener, TcpStream, UdpSocket, UnixListener, UnixStream, UnixDatagram);
