//! C's conventions: negative errno, out-pointers, strings, descriptors and microseconds.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

pub(crate) type Userdata = *mut c_void;
pub(crate) type Result<T = c_int> = std::result::Result<T, Errno>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Errno(pub(crate) c_int);

impl Errno {
    pub(crate) const BADF: Self = Self(libc::EBADF);
    pub(crate) const CHILD: Self = Self(libc::ECHILD);
    pub(crate) const DOM: Self = Self(libc::EDOM);
    pub(crate) const INVAL: Self = Self(libc::EINVAL);
    pub(crate) const NODATA: Self = Self(libc::ENODATA);
    pub(crate) const STALE: Self = Self(libc::ESTALE);
}

impl From<io::Error> for Errno {
    fn from(error: io::Error) -> Self {
        let invalid = error.kind() == io::ErrorKind::InvalidInput;
        Self(error.raw_os_error().unwrap_or(if invalid { libc::EINVAL } else { libc::EIO }))
    }
}

/// Runs the body of an exported function. No panic gets past it.
#[inline]
pub(crate) fn guard<T>(body: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or(Err(Errno(libc::ENOTRECOVERABLE)))
}

/// What a function can give back as a non-negative `int`.
pub(crate) trait Success {
    fn code(self) -> c_int;
}

impl Success for () {
    fn code(self) -> c_int {
        0
    }
}

impl Success for bool {
    fn code(self) -> c_int {
        self.into()
    }
}

impl Success for c_int {
    fn code(self) -> c_int {
        self
    }
}

/// [`guard`] for a function that returns `int`.
#[inline]
pub(crate) fn status<T: Success>(body: impl FnOnce() -> Result<T>) -> c_int {
    guard(body).map_or_else(|errno| -errno.0, T::code)
}

/// What a C callback's return value means to the loop.
#[inline]
pub(crate) fn outcome(returned: c_int) -> io::Result<()> {
    match returned {
        0.. => Ok(()),
        _ => Err(io::Error::from_raw_os_error(returned.wrapping_neg())),
    }
}

/// Null, or writable for the length of the call.
#[repr(transparent)]
pub(crate) struct Out<T>(*mut T);

impl<T> Out<T> {
    pub(crate) fn is_null(&self) -> bool {
        self.0.is_null()
    }

    pub(crate) fn require(&self) -> Result<()> {
        if self.is_null() { Err(Errno::INVAL) } else { Ok(()) }
    }

    /// Does nothing if the pointer is null.
    pub(crate) fn put(&self, value: T) {
        if !self.is_null() {
            // SAFETY: the type's invariant.
            unsafe { self.0.write(value) }
        }
    }
}

/// Null, or a C string that lasts for the call.
#[repr(transparent)]
pub(crate) struct Text(*const c_char);

impl Text {
    pub(crate) fn get(&self) -> Option<&CStr> {
        // SAFETY: the type's invariant.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) })
    }
}

/// A descriptor that the C program keeps open for as long as a source watches it.
pub(crate) struct LentFd(RawFd);

impl LentFd {
    pub(crate) fn new(fd: RawFd) -> Result<Self> {
        if fd < 0 { Err(Errno::BADF) } else { Ok(Self(fd)) }
    }
}

impl AsFd for LentFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: it is not -1. If the program has closed it after all, the kernel says `EBADF`.
        unsafe { BorrowedFd::borrow_raw(self.0) }
    }
}

pub(crate) const NEVER: u64 = u64::MAX;

#[inline]
pub(crate) fn duration(micros: u64) -> Duration {
    if micros == NEVER { Duration::MAX } else { Duration::from_micros(micros) }
}

#[inline]
pub(crate) fn micros(time: Duration) -> u64 {
    time.as_micros().try_into().unwrap_or(NEVER)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error_code() {
        assert_eq!(status::<()>(|| panic!("a fault in the library")), -libc::ENOTRECOVERABLE);
    }
}
