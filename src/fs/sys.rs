//! The kernel calls for files that rustix lacks, and reads into memory that is not initialized.
#![allow(unsafe_code, reason = "calls into libc, and buffers that the kernel fills")]

use std::io;
use std::mem::{self, MaybeUninit};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};

/// Where a read puts its bytes.
pub(super) trait Destination {
    fn room(&self) -> usize;

    /// Takes bytes for which there is room.
    fn put(&mut self, bytes: &[u8]);

    /// Reads up to `limit` bytes at the file's position, with the `flags` of preadv2(2).
    fn read_from(&mut self, fd: BorrowedFd<'_>, limit: usize, flags: i32) -> io::Result<usize>;
}

impl Destination for [u8] {
    fn room(&self) -> usize {
        self.len()
    }

    fn put(&mut self, bytes: &[u8]) {
        self[..bytes.len()].copy_from_slice(bytes);
    }

    fn read_from(&mut self, fd: BorrowedFd<'_>, limit: usize, flags: i32) -> io::Result<usize> {
        // SAFETY: the layouts are the same, and `read` writes only initialized bytes.
        let room = unsafe { &mut *(std::ptr::from_mut(self) as *mut [MaybeUninit<u8>]) };
        read(fd, room, limit, flags)
    }
}

/// Its room is the capacity that it has left.
impl Destination for Vec<u8> {
    fn room(&self) -> usize {
        self.capacity() - self.len()
    }

    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }

    fn read_from(&mut self, fd: BorrowedFd<'_>, limit: usize, flags: i32) -> io::Result<usize> {
        let count = read(fd, self.spare_capacity_mut(), limit, flags)?;
        // SAFETY: the kernel has filled that many bytes past the end.
        unsafe { self.set_len(self.len() + count) };
        Ok(count)
    }
}

#[cfg(feature = "tokio")]
impl Destination for tokio::io::ReadBuf<'_> {
    fn room(&self) -> usize {
        self.remaining()
    }

    fn put(&mut self, bytes: &[u8]) {
        self.put_slice(bytes);
    }

    fn read_from(&mut self, fd: BorrowedFd<'_>, limit: usize, flags: i32) -> io::Result<usize> {
        // SAFETY: `read` writes only initialized bytes.
        let count = read(fd, unsafe { self.unfilled_mut() }, limit, flags)?;
        // SAFETY: the kernel has filled that many bytes.
        unsafe { self.assume_init(count) };
        self.advance(count);
        Ok(count)
    }
}

/// Without flags this is a plain read(2), which every kernel and filter has.
fn read(
    fd: BorrowedFd<'_>,
    room: &mut [MaybeUninit<u8>],
    limit: usize,
    flags: i32,
) -> io::Result<usize> {
    const OWN_POSITION: libc::c_long = -1;
    let length = room.len().min(limit);
    if flags == 0 {
        return Ok(rustix::io::read(fd, &mut room[..length])?.0.len());
    }
    let slice = libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: length };
    let [fd, flags] = [fd.as_raw_fd(), flags].map(libc::c_long::from);
    // SAFETY: the one slice points to `length` writable bytes.
    let count = unsafe {
        libc::syscall(libc::SYS_preadv2, fd, &raw const slice, 1_i64, OWN_POSITION, 0_i64, flags)
    };
    usize::try_from(count).map_err(|_| io::Error::last_os_error())
}

/// Closes, and gives the error that a network file system may have kept until now.
pub(super) fn close(fd: impl Into<OwnedFd>) -> io::Result<()> {
    // SAFETY: the descriptor is ours, and is gone after the call whatever that returns.
    match unsafe { libc::close(fd.into().into_raw_fd()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The magic number of the file system at a mount, by statmount(2) of Linux 6.8. Unlike fstatfs(2),
/// it does not ask the file system.
pub(super) fn magic_of_mount(unique_id: u64) -> Option<u64> {
    const SYS_STATMOUNT: libc::c_long = libc::SYS_openat2 + 20;
    const STATMOUNT_SB_BASIC: u64 = 1;

    #[repr(C)]
    struct Request {
        size: u32,
        reserved: u32,
        id: u64,
        wanted: u64,
    }

    #[repr(C)]
    struct Answer {
        size: [u32; 2],
        given: u64,
        device: [u32; 2],
        magic: u64,
        rest: [u64; 60],
    }

    let size = size_of::<Request>() as u32;
    let request = Request { size, reserved: 0, id: unique_id, wanted: STATMOUNT_SB_BASIC };
    let mut answer = Answer { size: [0; 2], given: 0, device: [0; 2], magic: 0, rest: [0; 60] };
    let room = size_of::<Answer>();
    // SAFETY: the kernel reads `size` bytes of the request, and writes at most `room` of the answer.
    let result =
        unsafe { libc::syscall(SYS_STATMOUNT, &raw const request, &raw mut answer, room, 0_i64) };
    (result == 0 && answer.given & STATMOUNT_SB_BASIC != 0).then_some(answer.magic)
}

/// The first two numbers of the kernel's version.
pub(super) fn kernel_version() -> Option<(u32, u32)> {
    // SAFETY: it holds only characters.
    let mut names: libc::utsname = unsafe { mem::zeroed() };
    // SAFETY: the pointer is to a live `utsname`.
    unsafe { libc::uname(&mut names) };
    let release = names.release.map(|character| character as u8);
    let mut numbers = release
        .split(|byte| !byte.is_ascii_digit())
        .map(|digits| str::from_utf8(digits).ok()?.parse().ok());
    Some((numbers.next()??, numbers.next()??))
}

/// A write past `RLIMIT_FSIZE` leaves SIGXFSZ pending on the pool's thread. It would kill the process
/// when a later job runs there with its caller's signal mask.
pub(super) fn discard_file_size_signal() {
    // SAFETY: it holds only integers, and all zeros are the empty set.
    let mut set: libc::sigset_t = unsafe { mem::zeroed() };
    // SAFETY: the set is live.
    unsafe { libc::sigaddset(&mut set, libc::SIGXFSZ) };
    let at_once = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the set and the time are live, and the information is optional.
    unsafe { libc::sigtimedwait(&set, std::ptr::null_mut(), &at_once) };
}

impl FromRawFd for super::File {
    unsafe fn from_raw_fd(fd: RawFd) -> Self {
        // SAFETY: the caller promises what this call needs.
        Self::from_std(unsafe { std::fs::File::from_raw_fd(fd) })
    }
}
