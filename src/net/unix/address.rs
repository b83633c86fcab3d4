//! Between std's addresses of Unix sockets and the kernel's.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::SocketAddr;
use std::path::Path;

use rustix::net::SocketAddrUnix;

pub(super) fn to_kernel(address: &SocketAddr) -> rustix::io::Result<SocketAddrUnix> {
    match (address.as_pathname(), address.as_abstract_name()) {
        (Some(path), _) => SocketAddrUnix::new(path),
        (_, Some(name)) => SocketAddrUnix::new_abstract_name(name),
        _ => Ok(SocketAddrUnix::new_unnamed()),
    }
}

/// A path that fills all of `sun_path` is more than std can be given, and comes out unnamed.
pub(super) fn from_kernel(sun_path: &[u8]) -> io::Result<SocketAddr> {
    let address = match sun_path {
        [0, name @ ..] => SocketAddr::from_abstract_name(name),
        _ => {
            let path = sun_path.split(|&byte| byte == 0).next().unwrap_or_default();
            SocketAddr::from_pathname(OsStr::from_bytes(path))
        }
    };
    address.or_else(|_| unnamed())
}

pub(super) fn unnamed() -> io::Result<SocketAddr> {
    SocketAddr::from_pathname("")
}

/// std takes an empty path for an unnamed address, and binding that makes a name up.
pub(super) fn at_path(path: impl AsRef<Path>) -> io::Result<SocketAddr> {
    if path.as_ref().as_os_str().is_empty() {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "the socket's path is empty"));
    }
    SocketAddr::from_pathname(path)
}
