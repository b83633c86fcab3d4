//! What can be learnt of the passed descriptors only before the program opens any of its own.

use std::os::fd::RawFd;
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
