//! Sets what the process does on a signal. Use this only in a test that has the process to itself.

/// Makes the process ignore a signal (`libc::SIG*`).
pub fn ignore_signal(number: libc::c_int) {
    // SAFETY: ignoring a signal runs no code.
    assert_ne!(unsafe { libc::signal(number, libc::SIG_IGN) }, libc::SIG_ERR);
}
