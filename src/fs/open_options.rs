//! How a file is opened.

use std::fs::OpenOptions as StdOptions;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::cached::{Cache, Opened};
use super::descriptor::{Descriptor, Nature};
use super::pool::{self, OnPath};
use super::{File, blocking};

/// The options for opening a [`File`], with the meanings of [`std::fs::OpenOptions`].
///
/// ```
/// use sdev::fs::OpenOptions;
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("log");
/// # sdev::block_on(async {
/// let log = OpenOptions::new().append(true).create(true).mode(0o640).open(&path).await?;
/// assert_eq!(log.metadata().await?.len(), 0);
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct OpenOptions {
    std: StdOptions,
    /// std's options cannot be read back, so the rest repeats what matters here.
    custom_flags: Option<i32>,
    /// Some option other than `read` has been set, or may have been.
    may_change: bool,
    reads: bool,
    may_truncate: bool,
}

impl OpenOptions {
    /// All options are off.
    #[must_use]
    pub fn new() -> Self {
        let std = StdOptions::new();
        Self { std, custom_flags: Some(0), may_change: false, reads: false, may_truncate: false }
    }

    /// Allows reading.
    pub fn read(&mut self, read: bool) -> &mut Self {
        self.std.read(read);
        self.reads = read;
        self
    }

    /// Allows writing.
    pub fn write(&mut self, write: bool) -> &mut Self {
        self.set(StdOptions::write, write)
    }

    /// Allows writing, and makes every write go to the end of the file. Writes that follow each
    /// other closely may be joined, but none within [`File::max_buf_size`] is split.
    pub fn append(&mut self, append: bool) -> &mut Self {
        self.set(StdOptions::append, append)
    }

    /// Empties the file. This needs `write`.
    pub fn truncate(&mut self, truncate: bool) -> &mut Self {
        self.may_truncate |= truncate;
        self.set(StdOptions::truncate, truncate)
    }

    /// Creates the file if it is missing. This needs `write` or `append`.
    pub fn create(&mut self, create: bool) -> &mut Self {
        self.set(StdOptions::create, create)
    }

    /// Creates the file, and fails if the name exists, even as a dangling link.
    pub fn create_new(&mut self, create_new: bool) -> &mut Self {
        self.set(StdOptions::create_new, create_new)
    }

    /// The permissions of a new file, less the umask. The default is `0o666`.
    pub fn mode(&mut self, mode: u32) -> &mut Self {
        self.std.mode(mode);
        self
    }

    /// Further flags of open(2), in place of any that were given before.
    pub fn custom_flags(&mut self, flags: i32) -> &mut Self {
        self.custom_flags = Some(flags);
        self.may_change |= flags != 0;
        self.may_truncate |= flags & libc::O_TRUNC != 0;
        self
    }

    fn set(&mut self, option: fn(&mut StdOptions, bool) -> &mut StdOptions, on: bool) -> &mut Self {
        option(&mut self.std, on);
        self.may_change |= on;
        self
    }

    /// Opens the file.
    ///
    /// # Errors
    ///
    /// Those of open(2), and `Unsupported` for a FIFO or a socket.
    ///
    /// # Cancel safety
    ///
    /// Once polled, it creates or empties the file, if the options say so, even if it is cancelled.
    pub async fn open(&self, path: impl AsRef<Path>) -> io::Result<File> {
        let path = path.as_ref();
        self.open_path(path).await.on("open", path)
    }

    async fn open_path(&self, path: &Path) -> io::Result<File> {
        if self.reads
            && !self.may_change
            && let Some(opened) = Cache::in_turn().await.and_then(|cache| cache.open(path))
        {
            let Opened { file, file_system, status } = opened?;
            let inode = (&status).into();
            let nature = Nature { file_system, inode, is_writable: false, is_device: false };
            let descriptor = Descriptor::new(file, Some(path.into()));
            let nature = nature.into();
            return Ok(File::new(Descriptor { nature, has_added_nonblock: true, ..descriptor }));
        }
        let (options, path) = (self.clone(), path.to_owned());
        let open = move || {
            let (file, existed) = blocking::open(&path, &options.std, options.custom_flags)?;
            let descriptor = Descriptor {
                is_truncated: (existed && options.may_truncate).into(),
                has_added_nonblock: options
                    .custom_flags
                    .is_some_and(|flags| flags & (libc::O_NONBLOCK | libc::O_PATH) == 0),
                ..Descriptor::new(file, Some(path))
            };
            descriptor.examine()?;
            Ok(File::new(descriptor))
        };
        if self.may_change { pool::change(open).await } else { pool::query(open).await }
    }
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl From<StdOptions> for OpenOptions {
    fn from(std: StdOptions) -> Self {
        Self { std, custom_flags: None, may_change: true, reads: false, may_truncate: true }
    }
}
