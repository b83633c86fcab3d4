//! Sets what the process does on a signal. Use this only in a test that has the process to itself.

use sdev::signal::Signal;

/// Makes the process ignore a signal (`libc::SIG*`).
pub fn ignore_signal(number: libc::c_int) {
    // SAFETY: ignoring a signal runs no code.
    assert_ne!(unsafe { libc::signal(number, libc::SIG_IGN) }, libc::SIG_ERR);
}

/// Blocks `signal` in the calling thread.
pub fn block(signal: Signal) {
    // SAFETY: all zeros is the empty set.
    let mut set = unsafe { std::mem::zeroed() };
    // SAFETY: the set is initialised.
    unsafe { libc::sigaddset(&raw mut set, signal.number()) };
    // SAFETY: the set is initialised, and the earlier mask is not asked for.
    unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, &raw const set, std::ptr::null_mut()) };
}
