//! An open file, with what is known about it.

use std::fmt;
use std::fs::File as StdFile;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::{FileType, OFlags};

use super::blocking;
use super::cached::Cache;
use super::mount::FileSystem;
use super::unfinished::Inode;
use crate::error::Doing;

pub(super) struct Descriptor {
    pub(super) file: StdFile,
    /// `None` for a file that was opened elsewhere.
    pub(super) path: Option<PathBuf>,
    /// Finding out may block, so for a file that was opened elsewhere the first call on the pool does.
    pub(super) nature: OnceLock<Nature>,
    /// It may have been truncated. ext4 and Btrfs start to write such a file out when it is closed.
    pub(super) is_truncated: AtomicBool,
    /// sdev has set `O_NONBLOCK`, which the caller did not ask for.
    pub(super) has_added_nonblock: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Nature {
    /// `Special` also for a file that bypasses the page cache, or is not a regular one.
    pub(super) file_system: FileSystem,
    pub(super) inode: Inode,
    pub(super) is_writable: bool,
    /// A character device. `O_NONBLOCK` is no safeguard there: `into_std` on a clone takes it off.
    pub(super) is_device: bool,
}

impl Descriptor {
    pub(super) fn new(file: StdFile, path: Option<PathBuf>) -> Self {
        let (nature, is_truncated) = Default::default();
        Self { file, path, nature, is_truncated, has_added_nonblock: false }
    }

    /// May block.
    pub(super) fn examine(&self) -> io::Result<Nature> {
        if let Some(nature) = self.nature.get() {
            return Ok(*nature);
        }
        let (status, flags) =
            (rustix::fs::fstat(&self.file)?, rustix::fs::fcntl_getfl(&self.file)?);
        blocking::refuse_stream(&status)?;
        let file_type = FileType::from_raw_mode(status.st_mode);
        let is_ordinary = matches!(file_type, FileType::RegularFile | FileType::Directory)
            && !flags.intersects(OFlags::DIRECT | OFlags::PATH);
        let file_system = match Cache::get() {
            _ if !is_ordinary => Ok(FileSystem::Special),
            Some(_) => FileSystem::learn(self.file.as_fd()),
            None => FileSystem::ask(self.file.as_fd()),
        };
        Ok(*self.nature.get_or_init(|| Nature {
            // What is right for a special file is right for any, only slower.
            file_system: file_system.unwrap_or(FileSystem::Special),
            inode: (&status).into(),
            is_writable: flags.intersects(OFlags::WRONLY | OFlags::RDWR),
            is_device: file_type == FileType::CharacterDevice,
        }))
    }

    pub(super) fn local_file_system(&self) -> Option<FileSystem> {
        self.nature.get().map(|nature| nature.file_system).filter(|it| it.is_local())
    }

    pub(super) fn closes_at_once(&self) -> bool {
        // The last close of a removed file frees its blocks.
        let has_name = || rustix::fs::fstat(&self.file).is_ok_and(|status| status.st_nlink > 0);
        self.local_file_system().is_some() && !self.is_truncated.load(Relaxed) && has_name()
    }

    /// May block.
    pub(super) fn try_clone(&self) -> io::Result<Self> {
        Ok(Self {
            file: self.file.try_clone()?,
            path: self.path.clone(),
            nature: self.nature.clone(),
            is_truncated: self.is_truncated.load(Relaxed).into(),
            has_added_nonblock: self.has_added_nonblock,
        })
    }

    pub(super) fn into_std(self) -> StdFile {
        if self.has_added_nonblock
            && let Err(error) = rustix::io::ioctl_fionbio(&self.file, false)
        {
            crate::report::warning!("cannot put {self} back into blocking mode: {error}");
        }
        self.file
    }

    /// Words an error as `cannot verb "path": cause`.
    pub(super) fn explain<T>(&self, verb: &str, result: io::Result<T>) -> io::Result<T> {
        result.doing(format_args!("{verb} {self}"))
    }
}

impl fmt::Display for Descriptor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => write!(f, "{path:?}"),
            None => write!(f, "the file with descriptor {}", self.file.as_raw_fd()),
        }
    }
}
