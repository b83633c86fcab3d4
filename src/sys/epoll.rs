//! Waiting on an epoll for a time that is no whole number of milliseconds.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr;

use rustix::event::Timespec;
use rustix::event::epoll::Event;
use rustix::io::Errno;

/// Fills the spare room of `events`, which is empty. Needs Linux 5.11: see epoll_pwait2(2).
pub(crate) fn wait_exactly(
    epoll: BorrowedFd<'_>,
    events: &mut Vec<Event>,
    timeout: Timespec,
) -> rustix::io::Result<()> {
    let timeout = libc::timespec { tv_sec: timeout.tv_sec, tv_nsec: timeout.tv_nsec };
    let room = libc::c_int::try_from(events.capacity()).unwrap_or(libc::c_int::MAX);
    // SAFETY: `Event` has the kernel's layout, the vector has room for so many, the timeout
    // outlives the call, and there is no signal mask.
    let count = unsafe {
        libc::syscall(
            libc::SYS_epoll_pwait2,
            epoll.as_raw_fd(),
            events.as_mut_ptr(),
            room,
            &raw const timeout,
            ptr::null::<libc::sigset_t>(),
            0usize,
        )
    };
    let failure = |_| Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO);
    let count = usize::try_from(count).map_err(failure)?;
    // SAFETY: the kernel has written so many events from the start.
    unsafe { events.set_len(count) };
    Ok(())
}
