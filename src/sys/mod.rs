//! The kernel calls that rustix lacks, behind safe functions.
#![allow(unsafe_code, reason = "each function here wraps a call into libc")]

pub(crate) mod ancillary;
pub(crate) mod catch;
pub(crate) mod child;
pub(crate) mod clock;
pub(crate) mod device;
pub(crate) mod exit_record;
pub(crate) mod fork;
pub(crate) mod inherited;
#[cfg(feature = "netlink")]
pub(crate) mod netlink;
pub(crate) mod notifier;
pub(crate) mod pages;
pub(crate) mod parent_death;
mod prefetch;
pub(crate) mod signal;
#[cfg(feature = "tokio")]
pub(crate) mod uninit;
pub(crate) mod vsock;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

pub(crate) use prefetch::{prefetch, prefetch_at};

/// Turns libc's -1 into the error that it left in `errno`.
fn checked<T: PartialEq + From<i8>>(result: T) -> io::Result<T> {
    if result == T::from(-1) { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Whether the error may say that an old kernel or a sandbox lacks a call or an option, so that
/// another way is worth a try. A shortage does not say so.
pub(crate) fn is_refusal(error: &io::Error) -> bool {
    use libc::{EACCES, EINVAL, ENODEV, ENOPROTOOPT, ENOSYS, EOPNOTSUPP, EPERM};
    matches!(
        error.raw_os_error(),
        Some(ENOSYS | EPERM | EACCES | EINVAL | ENODEV | ENOPROTOOPT | EOPNOTSUPP)
    )
}

/// Reads an environment variable, unless the process runs with privileges that its caller lacks.
pub(crate) fn secure_env(name: &str) -> Option<std::ffi::OsString> {
    // SAFETY: `getauxval` takes a number and has no preconditions.
    let privileged = unsafe { libc::getauxval(libc::AT_SECURE) } != 0;
    if privileged { None } else { std::env::var_os(name) }
}

/// `SO_PEERCRED`. rustix's cannot hold the process id 0, which a peer in another namespace has.
pub(crate) fn peer_credentials(socket: BorrowedFd<'_>) -> io::Result<libc::ucred> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut length = size_of_val(&peer) as libc::socklen_t;
    let (fd, value) = (socket.as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: `value` points to `length` writable bytes, for which any content is valid.
    checked(unsafe {
        libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERCRED, value, &mut length)
    })?;
    Ok(peer)
}
