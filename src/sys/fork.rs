//! Fork detection without a system call.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

static FORKS: AtomicU32 = AtomicU32::new(0);
static WATCHING: AtomicBool = AtomicBool::new(false);

extern "C" fn count_fork() {
    FORKS.fetch_add(1, Relaxed);
}

/// Identifies this process among its forked descendants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Process(u32);

impl Process {
    pub(crate) fn current() -> io::Result<Self> {
        // Racing threads may each install the handler, which only counts a fork twice.
        if !WATCHING.load(Relaxed) {
            // SAFETY: the handler only touches an atomic, which is safe in a forked child.
            match unsafe { libc::pthread_atfork(None, None, Some(count_fork)) } {
                0 => WATCHING.store(true, Relaxed),
                errno => return Err(io::Error::from_raw_os_error(errno)),
            }
        }
        Ok(Self(FORKS.load(Relaxed)))
    }

    #[inline]
    pub(crate) fn is_current(self) -> bool {
        self.0 == FORKS.load(Relaxed)
    }
}
