//! The service manager's variables, and the socket that leads to it. See sd_notify(3).

use std::fmt::Display;
use std::io;
use std::ops::RangeInclusive;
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
    let fault = "is not an absolute path or an @name that fits a socket";
    address.map(Some).ok_or_else(|| malformed("NOTIFY_SOCKET", fault))
}

/// The number in one of the manager's variables, if that is set.
pub(crate) fn number_in(variable: &str, range: RangeInclusive<u64>) -> io::Result<Option<u64>> {
    let Some(value) = std::env::var_os(variable) else { return Ok(None) };
    let number = value.to_str().and_then(|text| text.parse().ok()).filter(|it| range.contains(it));
    number.map(Some).ok_or_else(|| {
        let (least, most) = range.into_inner();
        malformed(variable, format_args!("is not a number from {least} to {most}"))
    })
}

/// An error that quotes one of the manager's variables.
pub(crate) fn malformed(variable: &str, fault: impl Display) -> io::Error {
    let value = std::env::var_os(variable).unwrap_or_default();
    io::Error::new(io::ErrorKind::InvalidInput, format!("{variable}={value:?} {fault}"))
}

/// A non-blocking socket to send from.
pub(crate) fn socket() -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    Ok(rustix::net::socket_with(AddressFamily::UNIX, SocketType::DGRAM, flags, None)?)
}
