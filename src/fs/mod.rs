//! Files and folders, with the names and shapes of `tokio::fs`.
//!
//! ```
//! use futures::AsyncWriteExt;
//! use sdev::fs::{self, File};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let (settings, log) = (folder.path().join("settings"), folder.path().join("log"));
//! # sdev::block_on(async {
//! fs::replace(&settings, "level = 3\n").await?;
//! let text = fs::read_to_string(&settings).await?;
//!
//! let mut log = File::options().append(true).create(true).open(&log).await?;
//! log.write_all(text.as_bytes()).await?;
//! log.flush().await?;
//! # std::io::Result::Ok(()) }).unwrap();
//! ```
//!
//! What the kernel has cached of a local file system is read on the calling thread. Everything that
//! could wait for a disk or a server runs on the [blocking pool](crate::task::spawn_blocking). All
//! futures are `Send`, and any executor can poll them.
//!
//! Under a seccomp filter everything runs on the pool, since the filter may kill the process for the
//! calls that read the cache. Set `SDEV_CACHED_READS=1` in the environment if it does not.
//!
//! # Errors
//!
//! Every error names the path and keeps the [kind](std::io::Error::kind). The kernel's error is its
//! source. A FIFO, or a read of a device that would have to wait, is refused as
//! [`Unsupported`](std::io::ErrorKind::Unsupported): no timeout could free the thread that waits for
//! it. Use [`Fifo`](crate::io::Fifo) or [`Async`](crate::io::Async) for those.

mod blocking;
mod cached;
mod contents;
mod descriptor;
mod dir_builder;
mod file;
mod mount;
mod open_options;
mod paths;
mod pool;
mod queue;
mod read_dir;
mod recent;
mod replace;
mod reply;
mod stream;
mod sys;
mod unfinished;

#[doc(no_inline)]
pub use std::fs::FileTimes;

pub use contents::{copy, read, read_to_string, write};
pub use dir_builder::{DirBuilder, create_dir, create_dir_all};
pub use file::File;
pub use open_options::OpenOptions;
pub use paths::{
    canonicalize, hard_link, metadata, read_link, remove_dir, remove_dir_all, remove_file, rename,
    set_permissions, symlink, symlink_metadata, try_exists,
};
pub use read_dir::{DirEntry, ReadDir, read_dir};
pub use replace::replace;

#[cfg(doctest)]
#[doc = include_str!("../../docs/files.md")]
mod files_page {}
