//! Descriptors that came through `exec`, and so have no owner yet.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// The number of the first descriptor that a service manager passes.
pub(crate) const FIRST_PASSED: RawFd = 3;

/// The id of this process if it began with `LISTEN_FDS` but without the descriptors, or else 0.
/// A static, because it is written before `main`.
static BEGAN_WITHOUT_PASSED: AtomicU32 = AtomicU32::new(0);

/// A static, because that is how the loader finds a function to call before `main`.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn inspect() {
        // SAFETY: the name is a C string, and the result is not read through.
        let is_announced = !unsafe { libc::getenv(c"LISTEN_FDS".as_ptr()) }.is_null();
        if is_announced && is_closed(FIRST_PASSED) {
            BEGAN_WITHOUT_PASSED.store(std::process::id(), Relaxed);
        }
    }
    inspect
};

/// Whether `LISTEN_FDS` has outlived its descriptors, as it does when a service execs: the process
/// id and the environment stay, and the descriptors close. By now the program may have opened
/// something else under their numbers, which must not be taken for them.
pub(crate) fn are_passed_descriptors_gone() -> bool {
    BEGAN_WITHOUT_PASSED.load(Relaxed) == std::process::id() || is_closed(FIRST_PASSED)
}

fn is_closed(number: RawFd) -> bool {
    // SAFETY: `F_GETFD` only reads, and accepts any number.
    let flags = super::checked(unsafe { libc::fcntl(number, libc::F_GETFD) });
    flags.is_err_and(|error| error.raw_os_error() == Some(libc::EBADF))
}

/// Takes over a descriptor that the environment says was passed, and makes it close-on-exec.
///
/// Gives `None` if it is closed or close-on-exec already. Then it did not come through `exec`, or
/// somebody has adopted it. Calls must not overlap.
pub(crate) fn adopt(number: RawFd) -> io::Result<Option<OwnedFd>> {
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
    // adopted here or by libsystemd, is close-on-exec and was refused above.
    Ok(Some(unsafe { OwnedFd::from_raw_fd(number) }))
}
