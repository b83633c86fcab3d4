//! Fork detection without a system call.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use rustix::io::Errno;

struct Forks {
    count: AtomicU32,
    is_watched: AtomicBool,
}

/// A static, because the handler that `pthread_atfork` runs gets no argument.
static FORKS: Forks = Forks { count: AtomicU32::new(0), is_watched: AtomicBool::new(false) };

extern "C" fn count_fork() {
    FORKS.count.fetch_add(1, Relaxed);
}

/// Identifies this process among its forked descendants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Process(u32);

impl Process {
    pub(crate) fn current() -> io::Result<Self> {
        // Racing threads may each install the handler, which only counts a fork twice.
        if !FORKS.is_watched.load(Relaxed) {
            // SAFETY: the handler only touches an atomic, which is safe in a forked child.
            match unsafe { libc::pthread_atfork(None, None, Some(count_fork)) } {
                0 => FORKS.is_watched.store(true, Relaxed),
                errno => return Err(io::Error::from_raw_os_error(errno)),
            }
        }
        Ok(Self(FORKS.count.load(Relaxed)))
    }

    #[inline]
    pub(crate) fn is_current(self) -> bool {
        self.0 == FORKS.count.load(Relaxed)
    }

    /// Gives `ECHILD` in a forked descendant of this process.
    #[inline]
    pub(crate) fn check_current(self) -> io::Result<()> {
        if self.is_current() { Ok(()) } else { Err(Errno::CHILD.into()) }
    }
}

/// A static that starts afresh in a forked child, where the threads that used the parent's are gone
/// and may have left it locked.
pub(crate) struct PerProcess<T>(OnceLock<Box<(Process, T, Self)>>);

impl<T: Default> PerProcess<T> {
    pub(crate) const fn new() -> Self {
        Self(OnceLock::new())
    }

    pub(crate) fn get(&self) -> io::Result<&T> {
        let current = Process::current()?;
        let (owner, value, descendant) =
            &**self.0.get_or_init(|| Box::new((current, T::default(), Self::new())));
        if *owner == current { Ok(value) } else { descendant.get() }
    }
}
