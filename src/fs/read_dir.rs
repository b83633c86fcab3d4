//! Listing a folder.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::fs::{self, File as StdFile, FileType, Metadata};
use std::future::poll_fn;
use std::os::fd::AsFd;
use std::os::unix::fs::{DirEntryExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use futures_core::Stream;
use rustix::fs::{Mode, OFlags};

use super::cached::Cache;
use super::descriptor::Descriptor;
use super::pool::{self, OnPath};
use super::{File, blocking};
use crate::task::blocking::submit;
use crate::task::{RemoteJoinHandle, budget};

/// How many entries one job of the pool lists.
const BATCH: usize = 512;

/// Lists a folder, in no particular order and without `.` and `..`.
///
/// # Cancel safety
///
/// Cancelling has no effect on the file system.
pub async fn read_dir(path: impl AsRef<Path>) -> io::Result<ReadDir> {
    list(path.as_ref()).await
}

async fn list(path: &Path) -> io::Result<ReadDir> {
    let owned = path.to_owned();
    let open = move || {
        let mut options = StdFile::options();
        let folder = options.read(true).custom_flags(libc::O_DIRECTORY).open(&owned)?;
        let listing = Listing(Some(fs::read_dir(&owned)?));
        let descriptor = Descriptor::new(folder, Some(owned.clone()));
        descriptor.examine()?;
        let folder = Arc::new(Folder { file: File::new(descriptor), path: owned });
        Ok(ReadDir { batch: listing.next_batch(&folder), folder, job: None })
    };
    pool::query(open).await.on("list", path)
}

/// The entries of a folder, from [`read_dir`]. It is also a `Stream`.
///
/// ```
/// # sdev::block_on(async {
/// let mut entries = sdev::fs::read_dir("/").await?;
/// while let Some(entry) = entries.next_entry().await? {
///     println!("{:?} is a folder: {}", entry.path(), entry.file_type().await?.is_dir());
/// }
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Cancel safety
///
/// No entry is lost when a wait for the next is cancelled.
#[must_use = "it lists nothing until it is polled"]
pub struct ReadDir {
    folder: Arc<Folder>,
    batch: Batch,
    job: Option<RemoteJoinHandle<Batch>>,
}

/// Entries are found through this, so also after the folder has been renamed.
struct Folder {
    file: File,
    path: PathBuf,
}

#[derive(Default)]
struct Batch {
    entries: VecDeque<io::Result<DirEntry>>,
    rest: Listing,
}

/// `None` at its end. Closing it before then goes to the pool, since that may wait for a server.
#[derive(Default)]
struct Listing(Option<fs::ReadDir>);

impl Listing {
    /// Blocks.
    fn next_batch(mut self, folder: &Arc<Folder>) -> Batch {
        let convert = |entry: fs::DirEntry| DirEntry {
            folder: Arc::clone(folder),
            name: entry.file_name(),
            ino: entry.ino(),
            file_type: entry.file_type().ok(),
        };
        let entries = self.0.iter_mut().flatten().take(BATCH).map(|entry| entry.map(convert));
        let entries: VecDeque<_> = entries.collect();
        if entries.len() < BATCH {
            self.0 = None;
        }
        Batch { entries, rest: self }
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        if let Some(listing) = self.0.take() {
            submit(move || drop(listing));
        }
    }
}

impl ReadDir {
    /// The next entry, or `None` at the end. An error ends the listing.
    ///
    /// # Cancel safety
    ///
    /// No entry is lost.
    pub async fn next_entry(&mut self) -> io::Result<Option<DirEntry>> {
        poll_fn(|cx| self.poll_next_entry(cx)).await
    }

    /// Polls for [`next_entry`](Self::next_entry). Only the latest waker is woken.
    pub fn poll_next_entry(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<DirEntry>>> {
        if self.batch.entries.is_empty() && self.batch.rest.0.is_some() {
            let (rest, folder) = (std::mem::take(&mut self.batch.rest), Arc::clone(&self.folder));
            self.job = Some(submit(move || rest.next_batch(&folder)));
        }
        if let Some(job) = &mut self.job {
            let batch = ready!(Pin::new(job).poll(cx));
            self.job = None;
            self.batch = batch.map_err(io::Error::from).on("list", &self.folder.path)?;
        }
        let entry = ready!(budget::spend(cx, |_| Poll::Ready(self.batch.entries.pop_front())));
        Poll::Ready(entry.transpose().on("list", &self.folder.path))
    }
}

impl Stream for ReadDir {
    type Item = io::Result<DirEntry>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.poll_next_entry(cx).map(Result::transpose)
    }
}

impl fmt::Debug for ReadDir {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ReadDir").field(&self.folder.path).finish()
    }
}

/// One entry of a [`ReadDir`]. It keeps the folder's descriptor open.
pub struct DirEntry {
    folder: Arc<Folder>,
    name: OsString,
    ino: u64,
    file_type: Option<FileType>,
}

impl DirEntry {
    /// The path that was given to [`read_dir`], joined with the entry's name.
    pub fn path(&self) -> PathBuf {
        self.folder.path.join(&self.name)
    }

    /// The name within the folder.
    pub fn file_name(&self) -> OsString {
        self.name.clone()
    }

    /// The inode number that the listing gave.
    pub fn ino(&self) -> u64 {
        self.ino
    }

    /// The entry's metadata as it is now. A symbolic link is not followed.
    ///
    /// # Cancel safety
    ///
    /// Cancelling has no effect on the file system.
    pub async fn metadata(&self) -> io::Result<Metadata> {
        let result = self.stat().await;
        result.or_else(|error| Err(error).on("get the metadata of", &self.path()))
    }

    async fn stat(&self) -> io::Result<Metadata> {
        let (folder, name) = (&self.folder.file, Path::new(&self.name));
        if folder.descriptor().local_file_system().is_some()
            && let Some(cache) = Cache::in_turn().await
            && let Some(metadata) = cache.entry_metadata(folder.as_fd(), name)
        {
            return Ok(metadata);
        }
        let (folder, name) = (Arc::clone(&self.folder), self.name.clone());
        pool::query(move || {
            // std makes a `Metadata` only from a whole path or from a descriptor.
            let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let entry =
                StdFile::from(rustix::fs::openat(&folder.file, name, flags, Mode::empty())?);
            blocking::metadata(|| entry.metadata())
        })
        .await
    }

    /// The entry's type as it was listed. A symbolic link is not followed.
    ///
    /// # Cancel safety
    ///
    /// Cancelling has no effect on the file system.
    pub async fn file_type(&self) -> io::Result<FileType> {
        match self.file_type {
            Some(file_type) => Ok(file_type),
            None => Ok(self.metadata().await?.file_type()),
        }
    }
}

impl fmt::Debug for DirEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("DirEntry").field(&self.path()).finish()
    }
}
