//! Creating folders.

use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use super::paths::change;

/// Creates a folder, whose parent must exist.
///
/// # Cancel safety
///
/// Once polled, it takes effect even if it is cancelled, and the shutdown waits for it.
pub async fn create_dir(path: impl AsRef<Path>) -> io::Result<()> {
    DirBuilder::new().create(path).await
}

/// Creates a folder and its parents, as far as they are missing.
///
/// # Cancel safety
///
/// As for [`create_dir`].
pub async fn create_dir_all(path: impl AsRef<Path>) -> io::Result<()> {
    DirBuilder::new().recursive(true).create(path).await
}

/// The options for creating folders.
///
/// ```
/// # let folder = tempfile::tempdir().unwrap();
/// # let state = folder.path();
/// # sdev::block_on(async {
/// let keys = state.join("tls/keys");
/// sdev::fs::DirBuilder::new().recursive(true).mode(0o700).create(&keys).await?;
/// assert!(keys.is_dir());
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct DirBuilder {
    recursive: bool,
    mode: u32,
}

impl DirBuilder {
    /// For one folder, of mode `0o777`.
    #[must_use]
    pub fn new() -> Self {
        Self { recursive: false, mode: 0o777 }
    }

    /// Creates missing parents too, and accepts a folder that exists.
    pub fn recursive(&mut self, recursive: bool) -> &mut Self {
        self.recursive = recursive;
        self
    }

    /// The permissions of each new folder, less the umask.
    pub fn mode(&mut self, mode: u32) -> &mut Self {
        self.mode = mode;
        self
    }

    /// Creates the folder.
    ///
    /// # Cancel safety
    ///
    /// As for [`create_dir`].
    pub async fn create(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let mut builder = std::fs::DirBuilder::new();
        builder.recursive(self.recursive).mode(self.mode);
        change("create the folder", path.as_ref(), Box::new(move |path| builder.create(path))).await
    }
}

impl Default for DirBuilder {
    fn default() -> Self {
        Self::new()
    }
}
