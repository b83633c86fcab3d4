//! Descriptors that came through `exec`, and so have no owner yet.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

/// Takes over a descriptor that the environment says was passed, and makes it close-on-exec.
///
/// Gives `None` if it is closed or close-on-exec already. Then it did not come through `exec`, or
/// somebody has claimed it. Calls must not overlap.
pub(crate) fn claim(number: RawFd) -> io::Result<Option<OwnedFd>> {
    // SAFETY: `F_GETFD` only reads, and accepts any number.
    let flags = match super::checked(unsafe { libc::fcntl(number, libc::F_GETFD) }) {
        Err(error) if error.raw_os_error() == Some(libc::EBADF) => return Ok(None),
        flags => flags?,
    };
    if flags & libc::FD_CLOEXEC != 0 {
        return Ok(None);
    }
    // SAFETY: this changes only a flag of the descriptor.
    super::checked(unsafe { libc::fcntl(number, libc::F_SETFD, flags | libc::FD_CLOEXEC) })?;
    // SAFETY: it is open, and was handed to this process. Whatever std opens, and whatever has been
    // claimed here or by libsystemd, is close-on-exec and was refused above.
    Ok(Some(unsafe { OwnedFd::from_raw_fd(number) }))
}
