//! Finds the writes to a file that were reported done, but are still on their way.
//!
//! Opening or inspecting a file waits for those. Otherwise a read from the cache would overtake
//! them, and they could land in a file that has been truncated and written anew.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};

use rustix::fs::{Stat, Statx, makedev};

use crate::sorted_map::SortedMap;
use crate::sync::lock;
use crate::sys::fork::PerProcess;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Inode {
    device: u64,
    number: u64,
}

impl From<&Metadata> for Inode {
    fn from(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), number: metadata.ino() }
    }
}

impl From<&Stat> for Inode {
    fn from(status: &Stat) -> Self {
        Self { device: status.st_dev, number: status.st_ino }
    }
}

impl From<&Statx> for Inode {
    fn from(status: &Statx) -> Self {
        Self { device: makedev(status.stx_dev_major, status.stx_dev_minor), number: status.stx_ino }
    }
}

pub(super) trait Writer: Send + Sync {
    /// Blocks until each write that it has accepted so far has been tried.
    fn wait(self: Arc<Self>);
}

type Writers = SortedMap<(Inode, usize), Weak<dyn Writer>>;

/// Statics, since a file may be written on one thread and opened on another.
static WRITERS: PerProcess<Mutex<Writers>> = PerProcess::new();
static NEXT_KEY: AtomicUsize = AtomicUsize::new(0);

/// Lists a writer for as long as it lives.
pub(super) struct Listing((Inode, usize));

impl Listing {
    pub(super) fn new(inode: Inode, writer: Weak<dyn Writer>) -> Self {
        let key = (inode, NEXT_KEY.fetch_add(1, Relaxed));
        with_writers(|writers| writers.insert(key, writer));
        Self(key)
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        with_writers(|writers| writers.remove(&self.0));
    }
}

pub(super) fn has_writes(inode: Inode) -> bool {
    with_writers(|writers| writers.first_from(&(inode, 0)).is_some_and(|(key, _)| key.0 == inode))
}

pub(super) fn has_any_writes() -> bool {
    with_writers(|writers| !writers.is_empty())
}

/// Blocks, but never for a job of the pool that has yet to start.
pub(super) fn wait_for_writes(inode: Inode) {
    let writers: Vec<_> = with_writers(|writers| {
        let listed = writers.iter_mut_from(&(inode, 0)).take_while(|(key, _)| key.0 == inode);
        listed.filter_map(|(_, writer)| writer.upgrade()).collect()
    });
    writers.into_iter().for_each(Writer::wait);
}

/// Without the table there is no pool either, and so no write on its way.
fn with_writers<T: Default>(action: impl FnOnce(&mut Writers) -> T) -> T {
    WRITERS.get().map(|writers| action(&mut lock(writers))).unwrap_or_default()
}
