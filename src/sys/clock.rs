//! Reading a clock through libc. rustix finds the vDSO by `dlsym`, which fails in a statically linked
//! program, so there it would make a system call each time.

use std::mem::MaybeUninit;
use std::time::Duration;

/// `clock` is one that every kernel has.
#[inline]
pub(crate) fn read(clock: libc::clockid_t) -> Duration {
    let mut time = MaybeUninit::uninit();
    // SAFETY: `time` has room for a `timespec`.
    let result = unsafe { libc::clock_gettime(clock, time.as_mut_ptr()) };
    assert!(result == 0, "the kernel refuses to tell the time");
    // SAFETY: the call has succeeded, and so has filled it in.
    let time = unsafe { time.assume_init() };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
