//! Reading, writing and copying whole files.

use std::fs::File as StdFile;
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use super::blocking;
use super::cached::{Cache, MOST_AT_ONCE, Opened};
use super::mount::FileSystem;
use super::pool::{self, OnPath};
use super::sys::{self, Destination};
use super::unfinished::Inode;
use crate::error::Doing;
use crate::task::blocking::submit;
use crate::task::yield_now;

/// Reads a whole file, whatever size it claims to have.
///
/// ```
/// # sdev::block_on(async {
/// let status = sdev::fs::read("/proc/self/status").await?;
/// assert!(status.starts_with(b"Name:"));
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Cancel safety
///
/// Cancelling has no effect on the file.
pub async fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let path = path.as_ref();
    read_path(path).await.on("read", path)
}

/// Reads a whole file as text.
///
/// # Errors
///
/// `InvalidData` if it is not UTF-8.
///
/// # Cancel safety
///
/// Cancelling has no effect on the file.
pub async fn read_to_string(path: impl AsRef<Path>) -> io::Result<String> {
    let path = path.as_ref();
    read_path(path).await.and_then(into_text).on("read", path)
}

fn into_text(bytes: Vec<u8>) -> io::Result<String> {
    String::from_utf8(bytes).map_err(|it| io::Error::new(ErrorKind::InvalidData, it.utf8_error()))
}

async fn read_path(path: &Path) -> io::Result<Vec<u8>> {
    let mut cache = Cache::in_turn().await;
    let Some(opened) = cache.and_then(|cache| cache.open(path)) else {
        let path = path.to_owned();
        return pool::query(move || {
            let (file, _) = blocking::open(&path, StdFile::options().read(true), Some(0))?;
            if Cache::get().is_some() {
                // Only so that the next read on this mount can use the cache.
                let _ = FileSystem::learn(file.as_fd());
            }
            read_rest(&file, Vec::new())
        })
        .await;
    };
    let Opened { file, file_system, status } = opened?;
    let size = status.stx_size as usize;
    let mut bytes = Vec::new();
    // With room for one more, a read that ends at `size` shows that the file has not grown.
    bytes.try_reserve_exact(size.saturating_add(1))?;
    let mut file = CloseOnPool(Some(file));
    while let Some(count) = cache.and_then(|it| it.read(file.get(), file_system, &mut bytes)) {
        if count == 0 || (bytes.len() == size && count < MOST_AT_ONCE) {
            file.close(size);
            return Ok(bytes);
        }
        if bytes.room() == 0 {
            break;
        }
        if count == MOST_AT_ONCE {
            yield_now().await;
            cache = Cache::get();
        }
    }
    let file = file.0.take().expect("it is still open");
    pool::query(move || {
        // One read usually does it, where `read_to_end` would make four calls.
        if bytes.len() < size {
            blocking::retry(|| bytes.read_from(file.as_fd(), usize::MAX, 0))?;
            if bytes.len() == size {
                return Ok(bytes);
            }
        }
        read_rest(&file, bytes)
    })
    .await
}

/// A large file may be removed while it is read, and then its last close frees its blocks.
struct CloseOnPool(Option<StdFile>);

impl CloseOnPool {
    fn get(&self) -> &StdFile {
        self.0.as_ref().expect("it is still open")
    }

    /// Closes on this thread if that is quick.
    fn close(mut self, size: usize) {
        if size < MOST_AT_ONCE || rustix::fs::fstat(self.get()).is_ok_and(|it| it.st_nlink > 0) {
            self.0 = None;
        }
    }
}

impl Drop for CloseOnPool {
    fn drop(&mut self) {
        if let Some(file) = self.0.take() {
            submit(move || drop(file));
        }
    }
}

fn read_rest(mut file: &StdFile, mut bytes: Vec<u8>) -> io::Result<Vec<u8>> {
    file.read_to_end(&mut bytes).map_err(blocking::refuse_to_wait)?;
    Ok(bytes)
}

/// Creates or empties a file, writes `contents`, and closes it. A reader, or a crash, can find it
/// half written: [`replace`](super::replace) prevents that.
///
/// # Cancel safety
///
/// Once polled, it runs to its end even if it is cancelled, and the shutdown waits for it.
pub async fn write(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> io::Result<()> {
    write_path(path.as_ref(), contents.as_ref().to_owned()).await
}

async fn write_path(path: &Path, bytes: Vec<u8>) -> io::Result<()> {
    let owned = path.to_owned();
    let write = move || {
        let mut options = StdFile::options();
        let (file, _) =
            blocking::open(&owned, options.write(true).create(true).truncate(true), Some(0))?;
        blocking::write_all(&file, &mut &bytes[..])?;
        sys::close(file)
    };
    pool::change(write).await.on("write", path)
}

/// Copies a regular file's content and permissions over `to`, and gives the number of bytes. The
/// kernel does the copying where it can, and shares the blocks where the file system can.
///
/// # Errors
///
/// `InvalidInput` if `from` is not a regular file, or if both names lead to the same file.
///
/// # Cancel safety
///
/// Once polled, it runs to its end even if it is cancelled, and the shutdown waits for it.
pub async fn copy(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<u64> {
    copy_on_pool(from.as_ref(), to.as_ref()).await
}

async fn copy_on_pool(from: &Path, to: &Path) -> io::Result<u64> {
    let paths = (from.to_owned(), to.to_owned());
    let result = pool::change(move || copy_path(&paths.0, &paths.1)).await;
    result.doing(format_args!("copy {from:?} to {to:?}"))
}

fn copy_path(from: &Path, to: &Path) -> io::Result<u64> {
    let invalid = |reason| Err(io::Error::new(ErrorKind::InvalidInput, reason));
    let (source, _) = blocking::open(from, StdFile::options().read(true), Some(0))?;
    let original = source.metadata()?;
    if !original.is_file() {
        return invalid("the source is not a regular file");
    }
    let mut options = StdFile::options();
    options.write(true).create(true).mode(original.permissions().mode());
    let (target, _) = blocking::open(to, &options, Some(0))?;
    let existing = target.metadata()?;
    if Inode::from(&existing) == Inode::from(&original) {
        return invalid("they are the same file");
    }
    if existing.is_file() {
        target.set_permissions(original.permissions())?;
        if existing.len() > 0 {
            target.set_len(0)?;
        }
    }
    let count = copy_content(&source, &target)?;
    sys::close(target)?;
    Ok(count)
}

/// Tries `copy_file_range`, `sendfile` and then plain reads, each from where the one before stopped.
/// Only a read's error or end counts: the first two are often refused, and take /proc's files for empty.
fn copy_content(source: &StdFile, target: &StdFile) -> io::Result<u64> {
    const MOST: usize = 1 << 30;
    let copy_range = || rustix::fs::copy_file_range(source, None, target, None, MOST);
    let send = || rustix::fs::sendfile(target, source, None, MOST);
    let mut total = 0;
    for way in [&copy_range as &dyn Fn() -> _, &send] {
        while let Ok(count @ 1..) = way().map_err(Into::into).inspect_err(blocking::discard_signal)
        {
            total += count as u64;
        }
    }
    let mut buffer = Vec::with_capacity(64 * 1024);
    while blocking::retry(|| buffer.read_from(source.as_fd(), MOST, 0))? > 0 {
        blocking::write_all(target, &mut &buffer[..])?;
        total += buffer.len() as u64;
        buffer.clear();
    }
    Ok(total)
}
