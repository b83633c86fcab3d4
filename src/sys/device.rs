//! Tying a socket to a network interface.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use super::checked;

/// `SO_BINDTODEVICE`. An empty name undoes it.
pub(crate) fn bind_to_device(socket: BorrowedFd<'_>, name: &[u8]) -> io::Result<()> {
    let (fd, length) = (socket.as_raw_fd(), name.len() as libc::socklen_t);
    let (option, name) = (libc::SO_BINDTODEVICE, name.as_ptr().cast());
    // SAFETY: `name` points to `length` bytes that outlive the call.
    checked(unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, option, name, length) }).map(drop)
}
