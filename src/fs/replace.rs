//! Giving a file new content, atomically and durably.

use std::ffi::{CStr, OsStr};
use std::fs::{self, File as StdFile, Metadata};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, XattrFlags};
use rustix::io::Errno;

use super::blocking;
use super::pool::{self, OnPath};
use crate::error::Doing;
use crate::sys::is_refusal;

/// The kernel's limit on links in a row.
const MOST_LINKS: usize = 40;
/// The kernel's limit on an extended attribute, and on the list of their names.
const LONGEST_ATTRIBUTE: usize = 64 * 1024;
const ACL: &CStr = c"system.posix_acl_access";
/// These vouch for the old content.
const NOT_COPIED: [&CStr; 3] = [c"security.capability", c"security.evm", c"security.ima"];

/// Gives a file new content in one step. Readers, and the disk after a crash, have either all of the
/// old content or all of the new. When this returns, the new content is on the disk.
///
/// It writes a new file in the same folder, syncs it, renames it over the old one and syncs the
/// folder. So the caller must be allowed to read and write the folder.
///
/// - The mode, the owner, the group and the ACL stay, and nobody else can read the content on the
///   way. Other extended attributes stay as far as the caller may copy them. A file that did not exist
///   gets `0o666` less the umask.
/// - A symbolic link is followed, and stays. Other hard links keep the old content.
/// - Of two calls at once, one wins whole.
///
/// ```
/// # let folder = tempfile::tempdir().unwrap();
/// # let state = folder.path().join("state");
/// # sdev::block_on(async {
/// sdev::fs::replace(&state, "generation = 2\n").await?;
/// assert_eq!(sdev::fs::read(&state).await?, b"generation = 2\n");
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Errors
///
/// `InvalidInput` if the path leads to something other than a regular file, and `PermissionDenied` if
/// the owner cannot be kept. After an error the old content is in place and nothing is left behind,
/// unless the error says that the folder could not be synced.
///
/// # Cancel safety
///
/// The file has all of the old content or all of the new. A call that is cancelled before the rename
/// gives up, so that it does not undo a later one. The shutdown waits until it has cleaned up.
pub async fn replace(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> io::Result<()> {
    replace_on_pool(path.as_ref(), contents.as_ref().to_owned()).await
}

async fn replace_on_pool(path: &Path, bytes: Vec<u8>) -> io::Result<()> {
    // It is dropped with this future, which is how the job learns that it was cancelled.
    let awaited = Arc::new(());
    let (owned, caller) = (path.to_owned(), Arc::downgrade(&awaited));
    pool::change(move || replace_path(owned, &bytes, &caller)).await.on("replace", path)
}

fn replace_path(path: PathBuf, bytes: &[u8], caller: &Weak<()>) -> io::Result<()> {
    // The kernel follows the links first, since it refuses those that others planted in /tmp.
    let old = match fs::metadata(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        result => Some(result?),
    };
    let path = follow_links(path)?;
    let is_file = old.as_ref().is_none_or(Metadata::is_file);
    // `file_name` overlooks a final `/` or `/.`.
    let is_last = |name: &&OsStr| path.as_os_str().as_bytes().ends_with(name.as_bytes());
    let Some(name) = path.file_name().filter(is_last).filter(|_| is_file) else {
        return Err(io::Error::new(ErrorKind::InvalidInput, "it is not a regular file"));
    };
    let parent = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let folder = StdFile::options().read(true).custom_flags(libc::O_DIRECTORY).open(parent);
    let folder = folder.doing("open its folder")?;

    let fill = |file: &StdFile| {
        blocking::write_all(file, &mut &*bytes)?;
        if let Some(old) = &old {
            copy_access(&path, old, file)?;
        }
        file.sync_all()
    };
    let mode = Mode::from_raw_mode(if old.is_some() { 0o600 } else { 0o666 });
    let temporary = Temporary::create(&folder, mode, fill)?;
    if caller.strong_count() == 0 {
        return Ok(());
    }
    temporary.rename_to(name)?;
    match folder.sync_all() {
        // Some file systems cannot sync a folder.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        result => result.doing("sync its folder, so a crash may bring the old content back"),
    }
}

/// Unlike `canonicalize`, this also follows a link to a file that does not exist yet.
fn follow_links(mut path: PathBuf) -> io::Result<PathBuf> {
    for _ in 0..=MOST_LINKS {
        match fs::read_link(&path) {
            Ok(target) => path = path.parent().unwrap_or(&path).join(target),
            Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::NotFound) => {
                return Ok(path);
            }
            Err(error) => return Err(error),
        }
    }
    Err(Errno::LOOP.into())
}

/// The mode comes last. Before that, it would open the file to the wrong group or to an ACL that came
/// from the folder, and a change of owner would clear its set-user-id bit.
fn copy_access(path: &Path, old: &Metadata, file: &StdFile) -> io::Result<()> {
    let mut buffer = vec![0; LONGEST_ATTRIBUTE];
    let length = match rustix::fs::listxattr(path, &mut buffer[..]).map_err(io::Error::from) {
        Err(error) if is_refusal(&error) => 0,
        result => result.doing("list its attributes")?,
    };
    let names = buffer[..length].to_owned();
    let mut copy = |name: &CStr| {
        let length = rustix::fs::getxattr(path, name, &mut buffer[..])?;
        rustix::fs::fsetxattr(file, name, &buffer[..length], XattrFlags::empty())
    };
    let names = names.split_inclusive(|&byte| byte == 0).flat_map(CStr::from_bytes_with_nul);
    for name in names.filter(|&name| name != ACL && !NOT_COPIED.contains(&name)) {
        match copy(name) {
            Ok(()) | Err(Errno::PERM | Errno::ACCESS | Errno::OPNOTSUPP | Errno::NODATA) => {}
            Err(errno) => return Err(errno).doing(format_args!("keep its attribute {name:?}")),
        }
    }
    let new = file.metadata()?;
    if (new.uid(), new.gid()) != (old.uid(), old.gid()) {
        std::os::unix::fs::fchown(file, Some(old.uid()), Some(old.gid()))
            .doing("keep its owner")?;
    }
    let acl = match copy(ACL) {
        Err(Errno::NODATA) => rustix::fs::fremovexattr(file, ACL),
        result => result,
    };
    match acl {
        Ok(()) | Err(Errno::NODATA | Errno::OPNOTSUPP) => {}
        Err(errno) => return Err(errno).doing("keep its ACL"),
    }
    file.set_permissions(old.permissions()).doing("keep its mode")
}

/// A name for the new file, which is removed again unless it is renamed.
struct Temporary<'a> {
    folder: &'a StdFile,
    name: Option<String>,
}

impl<'a> Temporary<'a> {
    /// Where it can, this fills a file that has no name yet, of which even a crash leaves nothing.
    fn create(
        folder: &'a StdFile,
        mode: Mode,
        fill: impl Fn(&StdFile) -> io::Result<()>,
    ) -> io::Result<Self> {
        // The process id tells forked children apart, whose random keys are their parent's.
        let name = format!(".sdev-{:016x}", RandomState::new().hash_one(std::process::id()));
        let open = |name: &str, flags| {
            let flags = flags | OFlags::WRONLY | OFlags::CLOEXEC;
            rustix::fs::openat(folder, name, flags, mode).map(StdFile::from)
        };
        if let Ok(file) = open(".", OFlags::TMPFILE) {
            fill(&file)?;
            let unnamed = format!("/proc/thread-self/fd/{}", file.as_raw_fd());
            if rustix::fs::linkat(CWD, unnamed, folder, &name, AtFlags::SYMLINK_FOLLOW).is_ok() {
                return Ok(Self { folder, name: Some(name) });
            }
        }
        let file = open(&name, OFlags::CREATE | OFlags::EXCL).doing("create a file beside it")?;
        let temporary = Self { folder, name: Some(name) };
        fill(&file)?;
        Ok(temporary)
    }

    fn rename_to(mut self, target: &OsStr) -> io::Result<()> {
        if let Some(name) = &self.name {
            rustix::fs::renameat(self.folder, name, self.folder, target)?;
        }
        self.name = None;
        Ok(())
    }
}

impl Drop for Temporary<'_> {
    fn drop(&mut self) {
        if let Some(name) = &self.name
            && let Err(error) = rustix::fs::unlinkat(self.folder, name, AtFlags::empty())
        {
            crate::report::warning!("cannot remove the temporary file {name}: {error}");
        }
    }
}
