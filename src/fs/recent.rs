//! The paths that recently led to a regular file on the root's mount.
//!
//! Opening one of those again needs no probe first, which is a third of the cost of a small read.

use std::hash::{DefaultHasher, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Hashes of paths, each in the one place that it can have. Static, so that all threads share it
/// without a lock.
static PATHS: [AtomicU64; 256] = [const { AtomicU64::new(0) }; 256];

pub(super) struct Recent(u64);

impl Recent {
    /// Gives `None` for a relative path, which means another file after each change of folder.
    pub(super) fn entry(path: &Path) -> Option<Self> {
        let mut hasher = DefaultHasher::new();
        hasher.write(path.as_os_str().as_bytes());
        path.is_absolute().then(|| Self(hasher.finish()))
    }

    fn place(&self) -> &'static AtomicU64 {
        &PATHS[self.0 as usize % PATHS.len()]
    }

    pub(super) fn is_known(&self) -> bool {
        self.place().load(Relaxed) == self.0
    }

    pub(super) fn remember(&self) {
        self.place().store(self.0, Relaxed);
    }

    pub(super) fn forget(&self) {
        self.place().store(0, Relaxed);
    }
}
