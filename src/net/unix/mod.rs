//! The halves of a [`UnixStream`].

mod address;
pub(super) mod datagram;
pub(super) mod listener;
mod passing;
pub(super) mod stream;

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::SocketAddr;

use rustix::net::{AddressFamily, SocketType};

use super::UnixStream;
use super::socket::FLAGS;

fn pair<T>(kind: SocketType, adopt: fn(OwnedFd) -> io::Result<T>) -> io::Result<(T, T)> {
    let (one, other) = rustix::net::socketpair(AddressFamily::UNIX, kind, FLAGS, None)?;
    Ok((adopt(one)?, adopt(other)?))
}

super::halves::halves! {
    UnixStream, SocketAddr,
    /// # let (stream, peer) = sdev::net::UnixStream::pair()?;
}
