//! What the tests of files share.

use std::ffi::{CStr, CString};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sdev::runtime::{Builder, Outcome};
use tempfile::TempDir;

use crate::namespaces;

/// A folder on the disk that holds the build, since /tmp may be in memory.
pub fn folder() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub fn file_with(content: impl AsRef<[u8]>) -> (TempDir, PathBuf) {
    let folder = folder();
    let path = folder.path().join("file");
    std::fs::write(&path, content).unwrap();
    (folder, path)
}

/// Bytes in which no shift by a power of two goes unnoticed.
pub fn pattern(length: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter(0..251).repeat(length / 251 + 1);
    bytes.truncate(length);
    bytes
}

/// Runs a future as `#[sdev::main]` does, so with writes that are reported done at once.
pub fn as_main<T>(main: impl Future<Output = T>) -> T {
    let Outcome::Returned(output) = Builder::new().run(main).unwrap() else {
        panic!("the loop exited")
    };
    output
}

/// Runs a test under each kind of executor, since they differ in when a write is reported done.
pub fn on_each_executor(test: impl AsyncFn()) {
    as_main(test());
    sdev::block_on(test());
    futures::executor::block_on(test());
}

#[track_caller]
pub fn expect_error<T>(result: io::Result<T>, kind: ErrorKind, path: &Path) -> String {
    let Err(error) = result else { panic!("no error for {path:?}") };
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(path.to_str().unwrap()), "no path in: {error}");
    error.to_string()
}

pub fn names_in(folder: &Path) -> Vec<String> {
    let name = |entry: io::Result<std::fs::DirEntry>| entry.unwrap().file_name().into_string();
    let mut names: Vec<_> = std::fs::read_dir(folder).unwrap().flat_map(name).collect();
    names.sort();
    names
}

pub fn limit_file_size(current: Option<u64>) {
    setrlimit(Resource::Fsize, Rlimit { current, ..getrlimit(Resource::Fsize) }).unwrap();
}

/// Takes a file out of the page cache.
pub fn evict(path: &Path, from: u64) {
    let file = std::fs::File::open(path).unwrap();
    file.sync_all().unwrap();
    rustix::fs::fadvise(&file, from, None, rustix::fs::Advice::DontNeed).unwrap();
}

/// Gives a process that has one thread mounts of its own.
pub fn enter_mount_namespace() -> io::Result<()> {
    namespaces::hide(&[])
}

/// A mount that ends when this is dropped.
pub struct Mount(CString);

impl Mount {
    pub fn new(kind: &CStr, target: &Path, options: &str) -> io::Result<Self> {
        let target = CString::new(target.as_os_str().as_bytes())?;
        let (kind, options) = (kind.as_ptr(), CString::new(options)?);
        // SAFETY: the strings outlive the call.
        let result =
            unsafe { libc::mount(kind, target.as_ptr(), kind, 0, options.as_ptr().cast()) };
        namespaces::checked(result).map(|()| Self(target))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        // SAFETY: the string outlives the call.
        unsafe { libc::umount2(self.0.as_ptr(), libc::MNT_DETACH) };
    }
}

/// Waits for what the pool does after a drop.
#[track_caller]
pub fn eventually(what: &str, condition: impl Fn() -> bool) {
    let start = std::time::Instant::now();
    while !condition() {
        assert!(start.elapsed().as_secs() < 20, "never: {what}");
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
}
