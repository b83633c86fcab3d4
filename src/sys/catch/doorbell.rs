//! The eventfd through which the handler wakes listeners.
//!
//! Nobody reads it. Each listener watches a duplicate, edge-triggered, so one write wakes them all.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Once;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicUsize};

use rustix::event::{EventfdFlags, eventfd};

const NONE: i32 = -1;

/// The descriptor of the live [`Doorbell`], if this process made it.
static DESCRIPTOR: AtomicI32 = AtomicI32::new(NONE);
/// The calls of [`ring`] that may have seen a descriptor. It stays open until there are none.
static RINGING: AtomicUsize = AtomicUsize::new(0);

/// The eventfd that [`ring`] writes to. There is at most one at a time.
pub(crate) struct Doorbell(OwnedFd);

impl Doorbell {
    pub(crate) fn new() -> io::Result<Self> {
        static WATCH_FORKS: Once = Once::new();
        WATCH_FORKS.call_once(|| {
            // SAFETY: the handler only touches atomics, which is safe in a forked child.
            unsafe { libc::pthread_atfork(None, None, Some(disconnect_after_fork)) };
        });
        let fd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        DESCRIPTOR.store(fd.as_raw_fd(), SeqCst);
        Ok(Self(fd))
    }

    /// False for the doorbell of the process that this one was forked from.
    pub(crate) fn is_connected(&self) -> bool {
        DESCRIPTOR.load(SeqCst) == self.0.as_raw_fd()
    }

    pub(crate) fn duplicate(&self) -> io::Result<OwnedFd> {
        self.0.try_clone()
    }
}

impl Drop for Doorbell {
    fn drop(&mut self) {
        if self.is_connected() {
            DESCRIPTOR.store(NONE, SeqCst);
            while RINGING.load(SeqCst) != 0 {
                // Yielding would never let a thread of lower real-time priority finish.
                std::thread::sleep(std::time::Duration::from_micros(10));
            }
        }
    }
}

/// The child must not wake its parent, and may close the descriptor without telling us.
extern "C" fn disconnect_after_fork() {
    DESCRIPTOR.store(NONE, SeqCst);
    RINGING.store(0, SeqCst);
}

pub(super) fn ring() {
    // Checked first so that a flood of signals cannot keep `drop` waiting.
    if DESCRIPTOR.load(SeqCst) == NONE {
        return;
    }
    RINGING.fetch_add(1, SeqCst);
    let descriptor = DESCRIPTOR.load(SeqCst);
    if descriptor != NONE {
        // SAFETY: `drop` withdraws the descriptor, then waits for `RINGING`, before it closes it.
        let fd = unsafe { BorrowedFd::borrow_raw(descriptor) };
        // A handler cannot report a refusal. The delivery is kept, and the next one rings again.
        let _ = crate::sys::notifier::notify(fd);
    }
    RINGING.fetch_sub(1, SeqCst);
}
