//! A read that rustix offers only for memory that is initialised.

use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::io::Errno;

use super::checked;

/// Reads at the file's own position with `RWF_NOWAIT`, and initialises as many bytes as it says.
pub(crate) fn read_without_waiting(
    fd: BorrowedFd<'_>,
    buf: &mut [MaybeUninit<u8>],
) -> rustix::io::Result<usize> {
    let data = libc::iovec { iov_base: buf.as_mut_ptr().cast(), iov_len: buf.len() };
    let (fd, position) = (libc::c_long::from(fd.as_raw_fd()), -1 as libc::c_long);
    let (count, flags) = (1 as libc::c_long, libc::c_long::from(libc::RWF_NOWAIT));
    // SAFETY: `data` describes writable memory that outlives the call.
    let read = unsafe {
        libc::syscall(libc::SYS_preadv2, fd, &raw const data, count, position, position, flags)
    };
    let errno = |error| Errno::from_io_error(&error).unwrap_or(Errno::IO);
    checked(read).map(|count| count as usize).map_err(errno)
}
