//! What can be done on the calling thread, because the kernel has it cached.
//!
//! Whatever goes wrong here, the answer is `None`, and the caller does the same on the pool. So a
//! kernel that lacks one of these calls needs no other fallback, and errors have one source.

use std::fs::{File as StdFile, Metadata};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::OnceLock;
use std::task::Poll;

use rustix::fs::{CWD, FileType, Mode, OFlags, ResolveFlags, Statx};
use rustix::io::Errno;
use rustix::thread::{SecureComputingMode, secure_computing_mode};

use super::mount::{self, FileSystem};
use super::recent::Recent;
use super::sys::{self, Destination};
use super::unfinished::{self, Inode};
use crate::task::budget;

/// The most that a task copies from the cache before it lets others run: some 20 to 50 µs of work.
pub(super) const MOST_AT_ONCE: usize = 256 * 1024;

/// Proof that this thread may make the calls that read the cache.
#[derive(Clone, Copy)]
pub(super) struct Cache(());

/// A regular file on a local file system, open for reading.
pub(super) struct Opened {
    pub(super) file: StdFile,
    pub(super) file_system: FileSystem,
    pub(super) status: Statx,
}

impl Cache {
    /// A seccomp filter may kill the process for a call that its author did not expect, and there is
    /// no way to ask it. A thread can get one at any time, so this checks each time.
    pub(super) fn get() -> Option<Self> {
        /// Statics, since neither changes while the process runs.
        static CHOICE: OnceLock<Option<bool>> = OnceLock::new();
        static IS_RECENT: OnceLock<bool> = OnceLock::new();
        let choice = CHOICE.get_or_init(|| match crate::sys::secure_env("SDEV_CACHED_READS")? {
            value if value == "0" => Some(false),
            value if value == "1" => Some(true),
            _ => None,
        });
        let is_unfiltered = || matches!(secure_computing_mode(), Ok(SecureComputingMode::Disabled));
        // `RESOLVE_CACHED` came with 5.12. In 5.9 and 5.10, `RWF_NOWAIT` can report a false end.
        let is_recent = || sys::kernel_version() >= Some((5, 12));
        (choice.unwrap_or_else(is_unfiltered) && *IS_RECENT.get_or_init(is_recent))
            .then_some(Self(()))
    }

    /// As [`get`](Self::get), at the cost of one operation of the task's budget.
    pub(super) async fn in_turn() -> Option<Self> {
        let cache = Self::get()?;
        std::future::poll_fn(|cx| budget::spend(cx, |_| Poll::Ready(Some(cache)))).await
    }

    /// Finds a file on a local file system without opening it. A cached name does not make a real
    /// open quick: FUSE and NFS would still ask their server, and a device would run its driver.
    fn find(self, path: &Path, flags: OFlags) -> Option<io::Result<(OwnedFd, Statx)>> {
        let fd = match open(path, flags | OFlags::PATH, ResolveFlags::empty()) {
            Ok(fd) => fd,
            // The cache knows missing names too.
            Err(Errno::NOENT) => return Some(Err(Errno::NOENT.into())),
            Err(_) => return None,
        };
        let status = mount::status(fd.as_fd())?;
        let is_ready =
            FileSystem::known(&status)?.is_local() && !unfinished::has_writes(Inode::from(&status));
        is_ready.then_some(Ok((fd, status)))
    }

    /// The metadata of a name in a folder that is known to be local, which saves asking for the mount.
    pub(super) fn entry_metadata(self, folder: BorrowedFd<'_>, name: &Path) -> Option<Metadata> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let same_mount = ResolveFlags::CACHED | ResolveFlags::NO_XDEV;
        let entry = StdFile::from(
            rustix::fs::openat2(folder, name, flags, Mode::empty(), same_mount).ok()?,
        );
        if unfinished::has_any_writes() && unfinished::has_writes((&entry.metadata().ok()?).into())
        {
            return None;
        }
        entry.metadata().ok()
    }

    pub(super) fn metadata(self, path: &Path, flags: OFlags) -> Option<io::Result<Metadata>> {
        match self.find(path, flags)? {
            Ok((fd, _)) => StdFile::from(fd).metadata().ok().map(Ok),
            Err(missing) => Some(Err(missing)),
        }
    }

    pub(super) fn open(self, path: &Path) -> Option<io::Result<Opened>> {
        let recent = Recent::entry(path);
        if let Some(recent) = recent.as_ref().filter(|it| it.is_known()) {
            // Whatever has been mounted on the way since, the kernel now refuses to enter.
            let opened = self.open_regular(path, ResolveFlags::NO_XDEV);
            match opened.filter(|it| !unfinished::has_writes(Inode::from(&it.status))) {
                Some(opened) => return Some(Ok(opened)),
                None => recent.forget(),
            }
        }
        match self.find(path, OFlags::empty())? {
            Ok((_, status)) if is_regular(&status) => {}
            Ok(_) => return None,
            Err(missing) => return Some(Err(missing)),
        }
        let opened = self.open_regular(path, ResolveFlags::empty())?;
        if let Some(recent) = recent.filter(|_| self.root_mount() == Some(opened.status.stx_mnt_id))
        {
            recent.remember();
        }
        Some(Ok(opened))
    }

    /// Opens a path that has led to a regular file on a local file system.
    fn open_regular(self, path: &Path, resolve: ResolveFlags) -> Option<Opened> {
        // Without `NONBLOCK`, this would wait for another process to give up a lease.
        let file = StdFile::from(open(path, OFlags::NONBLOCK | OFlags::NOCTTY, resolve).ok()?);
        // The name may have been given to another file in between.
        let status = mount::status(file.as_fd()).filter(is_regular)?;
        let file_system = FileSystem::known(&status).filter(|it| it.is_local())?;
        Some(Opened { file, file_system, status })
    }

    fn root_mount(self) -> Option<u64> {
        /// Static to save asking. After a change of root it is wrong, and opens then keep their probe.
        static ID: OnceLock<Option<u64>> = OnceLock::new();
        *ID.get_or_init(|| {
            let root = open(Path::new("/"), OFlags::PATH, ResolveFlags::empty()).ok()?;
            Some(mount::status(root.as_fd())?.stx_mnt_id)
        })
    }

    /// Reads at the file's position. It may stop short where the cache does, but 0 is the end.
    pub(super) fn read(
        self,
        file: &StdFile,
        file_system: FileSystem,
        destination: &mut (impl Destination + ?Sized),
    ) -> Option<usize> {
        let flags = match file_system {
            FileSystem::Disk => libc::RWF_NOWAIT,
            // tmpfs refuses the flag.
            FileSystem::Memory => 0,
            FileSystem::Slow | FileSystem::Special => return None,
        };
        destination.read_from(file.as_fd(), MOST_AT_ONCE, flags).ok()
    }
}

fn is_regular(status: &Statx) -> bool {
    FileType::from_raw_mode(status.stx_mode.into()) == FileType::RegularFile
}

fn open(path: &Path, flags: OFlags, resolve: ResolveFlags) -> rustix::io::Result<OwnedFd> {
    let (flags, resolve) = (flags | OFlags::CLOEXEC, resolve | ResolveFlags::CACHED);
    rustix::fs::openat2(CWD, path, flags, Mode::empty(), resolve)
}
