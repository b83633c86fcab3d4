//! The calls that take one or two paths, with the meanings of their namesakes in `std::fs`.

use std::fs::{self, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use rustix::fs::{OFlags, Stat};

use super::cached::Cache;
use super::pool::{self, OnPath};
use super::{blocking, unfinished};
use crate::error::Doing;

/// The metadata of a file, or of the one that a symbolic link leads to.
///
/// ```
/// # sdev::block_on(async {
/// assert!(sdev::fs::metadata("/").await?.is_dir());
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Cancel safety
///
/// Cancelling has no effect on the file system.
pub async fn metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    let path = path.as_ref();
    stat(path, OFlags::empty()).await.on("get the metadata of", path)
}

/// The metadata of a file, or of a symbolic link itself.
///
/// # Cancel safety
///
/// Cancelling has no effect on the file system.
pub async fn symlink_metadata(path: impl AsRef<Path>) -> io::Result<Metadata> {
    let path = path.as_ref();
    stat(path, OFlags::NOFOLLOW).await.on("get the metadata of", path)
}

/// Whether the path leads to a file. A dangling link does not.
///
/// # Errors
///
/// If there is no telling, as in a folder that may not be searched.
///
/// # Cancel safety
///
/// Cancelling has no effect on the file system.
pub async fn try_exists(path: impl AsRef<Path>) -> io::Result<bool> {
    let path = path.as_ref();
    match stat(path, OFlags::empty()).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        result => result.map(|_| true).on("find", path),
    }
}

/// The absolute path, with every symbolic link, `.` and `..` resolved.
///
/// # Cancel safety
///
/// Cancelling has no effect on the file system.
pub async fn canonicalize(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    query("resolve", path.as_ref(), fs::canonicalize).await
}

/// What a symbolic link holds.
///
/// # Cancel safety
///
/// Cancelling has no effect on the file system.
pub async fn read_link(path: impl AsRef<Path>) -> io::Result<PathBuf> {
    query("read the link", path.as_ref(), fs::read_link).await
}

/// Removes a name that is not a folder's.
///
/// # Cancel safety
///
/// Once polled, it takes effect even if it is cancelled, and the shutdown waits for it.
pub async fn remove_file(path: impl AsRef<Path>) -> io::Result<()> {
    change("remove", path.as_ref(), Box::new(fs::remove_file)).await
}

/// Removes an empty folder.
///
/// # Cancel safety
///
/// Once polled, it takes effect even if it is cancelled, and the shutdown waits for it.
pub async fn remove_dir(path: impl AsRef<Path>) -> io::Result<()> {
    change("remove the folder", path.as_ref(), Box::new(fs::remove_dir)).await
}

/// Removes a folder and all that is in it. It follows no symbolic link.
///
/// # Cancel safety
///
/// Once polled, it takes effect even if it is cancelled, and the shutdown waits for it.
pub async fn remove_dir_all(path: impl AsRef<Path>) -> io::Result<()> {
    change("remove the folder", path.as_ref(), Box::new(fs::remove_dir_all)).await
}

/// Changes the permissions of a file, or of the one that a symbolic link leads to.
///
/// # Cancel safety
///
/// Once polled, it takes effect even if it is cancelled, and the shutdown waits for it.
pub async fn set_permissions(path: impl AsRef<Path>, permissions: Permissions) -> io::Result<()> {
    let call = move |path: PathBuf| {
        wait_for_writes(&|| rustix::fs::stat(&path));
        fs::set_permissions(path, permissions)
    };
    change("set the permissions of", path.as_ref(), Box::new(call)).await
}

/// Gives a file or a folder another name on the same mount, in place of any file of that name.
///
/// # Cancel safety
///
/// Once polled, it takes effect even if it is cancelled, and the shutdown waits for it.
pub async fn rename(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    fn call(from: PathBuf, to: PathBuf) -> io::Result<()> {
        wait_for_writes(&|| rustix::fs::lstat(&from));
        fs::rename(from, to)
    }
    change_two("rename", from.as_ref(), to.as_ref(), call).await
}

/// Makes `link` a second name of the file `original`.
///
/// # Cancel safety
///
/// Once polled, it takes effect even if it is cancelled, and the shutdown waits for it.
pub async fn hard_link(original: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
    fn call(link: PathBuf, original: PathBuf) -> io::Result<()> {
        wait_for_writes(&|| rustix::fs::lstat(&original));
        fs::hard_link(original, link)
    }
    change_two("link", link.as_ref(), original.as_ref(), call).await
}

/// Makes a symbolic link at `link` that holds `original`.
///
/// # Cancel safety
///
/// Once polled, it takes effect even if it is cancelled, and the shutdown waits for it.
pub async fn symlink(original: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
    change_two("link", link.as_ref(), original.as_ref(), |link, original| {
        std::os::unix::fs::symlink(original, link)
    })
    .await
}

/// Blocks. A new name or mode often hands a file to another process, which must find it whole.
fn wait_for_writes(stat: &dyn Fn() -> rustix::io::Result<Stat>) {
    if unfinished::has_any_writes()
        && let Ok(status) = stat()
    {
        unfinished::wait_for_writes((&status).into());
    }
}

async fn stat(path: &Path, flags: OFlags) -> io::Result<Metadata> {
    if let Some(result) = Cache::in_turn().await.and_then(|it| it.metadata(path, flags)) {
        return result;
    }
    let path = path.to_owned();
    let follows = !flags.contains(OFlags::NOFOLLOW);
    let stat = move || if follows { fs::metadata(&path) } else { fs::symlink_metadata(&path) };
    pool::query(|| blocking::metadata(stat)).await
}

async fn query(
    verb: &str,
    path: &Path,
    call: fn(PathBuf) -> io::Result<PathBuf>,
) -> io::Result<PathBuf> {
    let owned = path.to_owned();
    pool::query(move || call(owned)).await.on(verb, path)
}

/// `call` is boxed, so that all callers share one copy of the pool's code.
pub(super) async fn change(
    verb: &str,
    path: &Path,
    call: Box<dyn FnOnce(PathBuf) -> io::Result<()> + Send>,
) -> io::Result<()> {
    let owned = path.to_owned();
    pool::change(|| call(owned)).await.on(verb, path)
}

async fn change_two(
    verb: &str,
    from: &Path,
    to: &Path,
    call: fn(PathBuf, PathBuf) -> io::Result<()>,
) -> io::Result<()> {
    let paths = (from.to_owned(), to.to_owned());
    let result = pool::change(move || call(paths.0, paths.1)).await;
    result.doing(format_args!("{verb} {from:?} to {to:?}"))
}
