//! Fits the leak checker of `.ci/sanitizers` to tests that fork, trace and refuse system calls.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

static SKIPPED: AtomicBool = AtomicBool::new(false);

/// For a process in which the checker cannot work, or that leaks by design.
pub fn skip_leak_check() {
    SKIPPED.store(true, Relaxed);
}

/// The checker does not find the thread of a forked child. This shows it the thread's locals, and
/// its stack from the caller's frame up.
pub(super) fn follow_fork() {
    #[cfg(all(sanitizing, not(sanitizing_threads)))]
    hooks::show_this_thread();
}

#[cfg(all(sanitizing, not(sanitizing_threads)))]
mod hooks {
    unsafe extern "C" {
        safe fn __lsan_disable();
        fn __lsan_register_root_region(start: usize, length: usize);
    }

    pub fn show_this_thread() {
        let marker = 0_usize;
        // SAFETY: it has no preconditions. glibc keeps it above the thread's stack and locals.
        let (start, end) = ((&raw const marker).addr(), unsafe { libc::pthread_self() } as usize);
        // SAFETY: the thread's memory stays mapped until the process ends.
        unsafe { __lsan_register_root_region(start, end - start) };
    }

    /// The main thread runs only the harness. A fork loses its stack, and so all that it holds.
    #[used]
    #[unsafe(link_section = ".init_array")]
    static IGNORE_THE_MAIN_THREAD: extern "C" fn() = __lsan_disable;

    /// The checker reads `/proc`, and traces the process, which only one can do at a time.
    #[unsafe(no_mangle)]
    extern "C" fn __lsan_is_turned_off() -> libc::c_int {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        (super::SKIPPED.load(super::Relaxed) || !status.contains("TracerPid:\t0\n")).into()
    }
}
