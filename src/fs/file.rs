//! An open file.

use std::fs::{File as StdFile, FileTimes, Metadata, Permissions};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;
use std::{fmt, mem};

use super::cached::Cache;
use super::descriptor::Descriptor;
use super::queue::Queue;
use super::reply::Reply;
use super::stream::InFlight;
use super::{OpenOptions, blocking};
use crate::sync::lock;
use crate::task::ShutdownGuard;

const DEFAULT_MAX_BUF_SIZE: usize = 2 * 1024 * 1024;

/// Boxed, so that all changes share one copy of the queue's code.
type Change = Box<dyn FnOnce(&Queue, &Descriptor) -> io::Result<()> + Send>;

/// An open file, with the `futures_io` traits for reading, writing and seeking. With the feature
/// `tokio` it has tokio's too.
///
/// ```
/// use futures::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
/// use sdev::fs::File;
/// use std::io::SeekFrom;
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("greeting");
/// # sdev::block_on(async {
/// let mut file = File::create_new(&path).await?;
/// file.write_all(b"hello, world").await?;
/// file.seek(SeekFrom::Start(7)).await?;
/// let mut rest = String::new();
/// file.read_to_string(&mut rest).await?;
/// assert_eq!(rest, "world");
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Writes
///
/// Under [`main`](crate::runtime::Builder::run), a write to an ordinary file is reported done once it
/// is copied, and the pool writes it out at once. The shutdown waits for that, also if the file has
/// been dropped. Elsewhere nobody would wait, so a write is reported done only when it is in the
/// file. So is each write to a device, or to a file such as those in /sys.
///
/// Flush before another process, `std::fs` or a `File` that was opened earlier is to see the bytes.
/// Clones, and the functions of this module, see them without that.
///
/// If the pool cannot write what was reported done, the file keeps those bytes. Every later call
/// tries them again first, and fails for as long as they do. If the file is dropped with such bytes,
/// an error is logged.
///
/// # Cancel safety
///
/// A cancelled read loses no bytes and does not move the position. A cancelled seek may still move
/// it. A cancelled write may still be made, but only once: if the next write begins with the same
/// bytes, it is taken as the same write. A cancelled flush is continued by the next.
pub struct File {
    /// `None` only once `try_into_std` or `drop` has taken it.
    descriptor: Option<Arc<Descriptor>>,
    pub(super) queue: Arc<Queue>,
    /// In a mutex only for `set_len`, which has no `&mut self`.
    pub(super) in_flight: Mutex<InFlight>,
    max_buf_size: usize,
}

impl File {
    /// Opens a file for reading.
    ///
    /// # Cancel safety
    ///
    /// Cancelling has no effect on the file.
    pub async fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().read(true).open(path).await
    }

    /// Opens a file for writing. It is created if it is missing, and emptied if it is not.
    ///
    /// # Cancel safety
    ///
    /// Once polled, it creates or empties the file even if it is cancelled.
    pub async fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().write(true).create(true).truncate(true).open(path).await
    }

    /// Creates a file for reading and writing, or fails if the name exists.
    ///
    /// # Cancel safety
    ///
    /// Once polled, it creates the file even if it is cancelled.
    pub async fn create_new(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().read(true).write(true).create_new(true).open(path).await
    }

    /// The same as [`OpenOptions::new`].
    #[must_use]
    pub fn options() -> OpenOptions {
        OpenOptions::new()
    }

    /// Takes over a file. If it is a pipe or a socket, reads and writes are refused.
    pub fn from_std(file: StdFile) -> Self {
        let mut descriptor = Descriptor::new(file, None);
        descriptor.is_truncated = true.into();
        Self::new(descriptor)
    }

    pub(super) fn new(descriptor: Descriptor) -> Self {
        Self::sharing(Arc::default(), descriptor, DEFAULT_MAX_BUF_SIZE)
    }

    fn sharing(queue: Arc<Queue>, descriptor: Descriptor, max_buf_size: usize) -> Self {
        let descriptor = Some(Arc::new(descriptor));
        Self { descriptor, queue, in_flight: Mutex::default(), max_buf_size }
    }

    /// Waits until the file's content and metadata are on the disk.
    ///
    /// # Errors
    ///
    /// After `EIO`, `ENOSPC` or `EDQUOT` from the kernel's sync, every later one fails too, since the
    /// kernel may have dropped the data. Write the file anew.
    ///
    /// # Cancel safety
    ///
    /// Once polled, it syncs even if it is cancelled. The next sync reports any loss.
    pub async fn sync_all(&self) -> io::Result<()> {
        self.change("sync", Box::new(|queue, it| queue.sync(|| it.file.sync_all()))).await
    }

    /// As [`sync_all`](Self::sync_all), without the metadata that reading does not need.
    ///
    /// # Cancel safety
    ///
    /// As for `sync_all`.
    pub async fn sync_data(&self) -> io::Result<()> {
        self.change("sync", Box::new(|queue, it| queue.sync(|| it.file.sync_data()))).await
    }

    /// Cuts the file off at `size`, or fills it up with zeros. The position stays.
    ///
    /// # Cancel safety
    ///
    /// Once polled, it takes effect even if it is cancelled, ahead of any later call.
    pub async fn set_len(&self, size: u64) -> io::Result<()> {
        // Dropped outside the lock, since it holds wakers.
        let stale = mem::take(&mut *lock(&self.in_flight));
        drop(stale);
        let resize = move |queue: &Queue, it: &Descriptor| {
            queue.settle(it)?;
            it.is_truncated.fetch_or(size == 0, Relaxed);
            it.file.set_len(size).inspect_err(blocking::discard_signal)
        };
        self.change("set the length of", Box::new(resize)).await
    }

    /// The file's metadata, after all earlier writes.
    ///
    /// # Cancel safety
    ///
    /// Cancelling has no effect on the file.
    pub async fn metadata(&self) -> io::Result<Metadata> {
        let descriptor = self.descriptor();
        if descriptor.local_file_system().is_some()
            && Cache::in_turn().await.is_some()
            && self.queue.is_idle()
            && let Ok(metadata) = descriptor.file.metadata()
        {
            return Ok(metadata);
        }
        let reply = self.call(|queue, it| queue.write_again(it).and_then(|()| it.file.metadata()));
        descriptor.explain("get the metadata of", reply.await)
    }

    /// Gives a second handle with a descriptor of its own. The two share the position, their calls
    /// are made in one order, and a flush of either covers what both have accepted.
    ///
    /// # Cancel safety
    ///
    /// Cancelling has no effect on the file.
    pub async fn try_clone(&self) -> io::Result<Self> {
        let (shared, max_buf_size) = (Arc::clone(&self.queue), self.max_buf_size);
        let reply = self.call(move |queue, it| {
            let descriptor = it.try_clone()?;
            queue.add_clone();
            Ok(Self::sharing(shared, descriptor, max_buf_size))
        });
        self.descriptor().explain("clone", reply.await)
    }

    /// Waits for all earlier calls, and gives the file back at the position that its caller saw.
    /// Flush first, since a write that fails here can only be logged.
    ///
    /// # Cancel safety
    ///
    /// Cancelling drops the file.
    pub async fn into_std(mut self) -> StdFile {
        if !self.queue.is_settled()
            && let Err(error) = self.call(Queue::settle).await
        {
            crate::report::error!("cannot finish the calls on {}: {error}", self.descriptor());
        }
        self.take_std()
    }

    /// As [`into_std`](Self::into_std), if there is nothing to wait for.
    ///
    /// # Errors
    ///
    /// Gives the file back while a call is unfinished, or a write has failed.
    pub fn try_into_std(mut self) -> Result<StdFile, Self> {
        if self.queue.is_settled() { Ok(self.take_std()) } else { Err(self) }
    }

    fn take_std(&mut self) -> StdFile {
        self.queue.remove_clone(self.descriptor());
        let descriptor = self.descriptor.take().and_then(Arc::into_inner);
        descriptor.expect("steps that are done hold no descriptor").into_std()
    }

    /// Changes the file's permissions.
    ///
    /// # Cancel safety
    ///
    /// Once polled, it takes effect even if it is cancelled, ahead of any later call.
    pub async fn set_permissions(&self, permissions: Permissions) -> io::Result<()> {
        self.change(
            "set the permissions of",
            Box::new(|_, it| it.file.set_permissions(permissions)),
        )
        .await
    }

    /// Changes the file's times, after all earlier writes.
    ///
    /// # Cancel safety
    ///
    /// Once polled, it takes effect even if it is cancelled, ahead of any later call.
    pub async fn set_times(&self, times: FileTimes) -> io::Result<()> {
        self.change("set the times of", Box::new(move |_, it| it.file.set_times(times))).await
    }

    /// Changes the time of the file's last modification, after all earlier writes.
    ///
    /// # Cancel safety
    ///
    /// As for [`set_times`](Self::set_times).
    pub async fn set_modified(&self, time: SystemTime) -> io::Result<()> {
        self.set_times(FileTimes::new().set_modified(time)).await
    }

    /// Limits the bytes of one read or write on the pool, and those that wait behind a write. The
    /// default is 2 MiB, and 0 counts as 1.
    pub fn set_max_buf_size(&mut self, max_buf_size: usize) {
        self.max_buf_size = max_buf_size.max(1);
    }

    /// The limit that [`set_max_buf_size`](Self::set_max_buf_size) sets.
    pub fn max_buf_size(&self) -> usize {
        self.max_buf_size
    }

    pub(super) fn descriptor(&self) -> &Arc<Descriptor> {
        self.descriptor.as_ref().expect("the descriptor is taken last")
    }

    /// Runs `work` on the pool, after this file's earlier calls.
    pub(super) fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Queue, &Descriptor) -> io::Result<T> + Send + 'static,
    ) -> Reply<T> {
        let descriptor = Arc::clone(self.descriptor());
        self.queue.call(move |queue| work(queue, &descriptor))
    }

    /// A call that needs all earlier writes in the file, and that the shutdown waits for.
    async fn change(&self, verb: &str, work: Change) -> io::Result<()> {
        let guard = ShutdownGuard::current();
        let reply = self.call(move |queue, it| {
            let _guard = guard;
            queue.write_again(it)?;
            work(queue, it)
        });
        self.descriptor().explain(verb, reply.await)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if let Some(descriptor) = self.descriptor.take() {
            self.queue.close(descriptor);
        }
    }
}

impl From<StdFile> for File {
    fn from(file: StdFile) -> Self {
        Self::from_std(file)
    }
}

impl From<OwnedFd> for File {
    fn from(fd: OwnedFd) -> Self {
        Self::from_std(fd.into())
    }
}

impl AsFd for File {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor().file.as_fd()
    }
}

impl AsRawFd for File {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = &self.descriptor().path;
        f.debug_struct("File").field("fd", &self.as_raw_fd()).field("path", path).finish()
    }
}
