//! The socket through which a service talks to its manager. See sd_notify(3).

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

/// The address in `NOTIFY_SOCKET`, or `None` outside a service manager.
pub(crate) fn address() -> io::Result<Option<SocketAddrUnix>> {
    let Some(value) = std::env::var_os("NOTIFY_SOCKET").filter(|value| !value.is_empty()) else {
        return Ok(None);
    };
    let address = match value.as_bytes() {
        [b'@', name @ ..] => SocketAddrUnix::new_abstract_name(name).ok(),
        [b'/', ..] => SocketAddrUnix::new(value.as_os_str()).ok(),
        _ => None,
    };
    address.map(Some).ok_or_else(|| {
        let message = format!(
            "NOTIFY_SOCKET={value:?} is not an absolute path or an @name that fits a socket"
        );
        io::Error::new(io::ErrorKind::InvalidInput, message)
    })
}

/// A non-blocking socket to send from.
pub(crate) fn socket() -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    Ok(rustix::net::socket_with(AddressFamily::UNIX, SocketType::DGRAM, flags, None)?)
}
