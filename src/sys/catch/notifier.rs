//! The eventfd through which the handler wakes listeners.
//!
//! Nobody reads it. Each listener watches a duplicate, edge-triggered, so one write wakes them all.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Once;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicUsize};

use rustix::event::{EventfdFlags, eventfd};

use super::RECORDS;

const NONE: i32 = -1;

/// The handler's view of the [`Notifier`].
pub(super) struct Target {
    /// The descriptor of the live notifier, if this process made it.
    descriptor: AtomicI32,
    /// The calls of [`notify`](Self::notify) that may have seen a descriptor. It stays open until
    /// there are none, or one of them could write to the next file that gets its number.
    writers: AtomicUsize,
    watch_forks: Once,
}

impl Target {
    pub(super) const fn new() -> Self {
        Self {
            descriptor: AtomicI32::new(NONE),
            writers: AtomicUsize::new(0),
            watch_forks: Once::new(),
        }
    }

    pub(super) fn notify(&self) {
        // Checked first so that a flood of signals cannot keep `drop` waiting.
        if self.descriptor.load(SeqCst) == NONE {
            return;
        }
        self.writers.fetch_add(1, SeqCst);
        let descriptor = self.descriptor.load(SeqCst);
        if descriptor != NONE {
            // SAFETY: `drop` withdraws the descriptor and waits for `writers` before it closes it.
            let fd = unsafe { BorrowedFd::borrow_raw(descriptor) };
            // A handler cannot report a refusal. The delivery is kept, and the next one writes again.
            let _ = crate::sys::notifier::notify(fd);
        }
        self.writers.fetch_sub(1, SeqCst);
    }
}

/// The eventfd that the handler writes to. There is at most one at a time.
pub(crate) struct Notifier(OwnedFd);

impl Notifier {
    pub(crate) fn new() -> io::Result<Self> {
        RECORDS.notifier.watch_forks.call_once(|| {
            // SAFETY: the handler only touches atomics, which is safe in a forked child.
            unsafe { libc::pthread_atfork(None, None, Some(disconnect_after_fork)) };
        });
        let fd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        RECORDS.notifier.descriptor.store(fd.as_raw_fd(), SeqCst);
        Ok(Self(fd))
    }

    /// False for the notifier of the process that this one was forked from.
    pub(crate) fn is_connected(&self) -> bool {
        RECORDS.notifier.descriptor.load(SeqCst) == self.0.as_raw_fd()
    }

    pub(crate) fn duplicate(&self) -> io::Result<OwnedFd> {
        self.0.try_clone()
    }
}

impl Drop for Notifier {
    fn drop(&mut self) {
        if self.is_connected() {
            RECORDS.notifier.descriptor.store(NONE, SeqCst);
            while RECORDS.notifier.writers.load(SeqCst) != 0 {
                // Yielding would never let a thread of lower real-time priority finish.
                std::thread::sleep(std::time::Duration::from_micros(10));
            }
        }
    }
}

/// The child must not wake its parent, and may close the descriptor without telling us.
extern "C" fn disconnect_after_fork() {
    RECORDS.notifier.descriptor.store(NONE, SeqCst);
    RECORDS.notifier.writers.store(0, SeqCst);
}
