//! The one way in which sdev takes a mutex.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks a mutex under which no users' code runs, so that a poisoning leaves nothing half done.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    #[cfg(all(test, loom))]
    crate::task::model::before_lock(mutex);
    // A contended lock is taken inside the prebuilt std, where ThreadSanitizer cannot see it.
    #[cfg(sanitizing_threads)]
    loop {
        match mutex.try_lock() {
            Ok(guard) => return guard,
            Err(std::sync::TryLockError::WouldBlock) => std::thread::yield_now(),
            Err(std::sync::TryLockError::Poisoned(_)) => break,
        }
    }
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
