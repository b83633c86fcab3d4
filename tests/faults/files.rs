//! Scenarios for files.

use std::io::{self, SeekFrom};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use futures::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt, FutureExt};
use libc::*;
use sdev::fs::{self, File};
use sdev::runtime::{Builder, Outcome};

use crate::injector::spared;
use crate::steps::{check_error, temporary_directory, twice};
use crate::support;
use crate::sweep::sweep_in;

/// The injector is a seccomp filter, under which sdev would not read from the cache.
fn allow_cached_reads() -> io::Result<()> {
    support::set_env("SDEV_CACHED_READS", Some("1"));
    Ok(())
}

/// Where every write is refused, the pool cannot wake the loop. So the steps wait on a futex, and
/// the shutdown does not wait long.
fn run(steps: impl Future<Output = io::Result<()>>) -> io::Result<()> {
    let builder = Builder::new().exit_deadline(Duration::from_secs(1));
    let outcome = builder.run(async { futures::executor::block_on(steps) });
    match outcome.inspect_err(|error| check_error(error, |_| false))? {
        Outcome::Returned(result) => result,
        _ => panic!("the loop exited"),
    }
}

async fn step<T>(step: impl AsyncFnMut() -> io::Result<T>) -> io::Result<T> {
    twice(&[], step).await
}

fn content_of(path: &Path) -> Vec<u8> {
    spared(|| std::fs::read(path)).unwrap()
}

fn reading() -> io::Result<()> {
    let (folder, _remove) = temporary_directory();
    let path = folder.join("file");
    spared(|| std::fs::write(&path, "content"))?;
    run(async {
        assert_eq!(step(async || fs::read(&path).await).await?, b"content");
        assert_eq!(step(async || fs::metadata(&path).await).await?.len(), 7);
        let (mut file, mut bytes) = (step(async || File::open(&path).await).await?, [0; 9]);
        step(async || file.seek(SeekFrom::Start(3)).await).await?;
        assert_eq!(step(async || file.read(&mut bytes).await).await?, 4);
        assert!(bytes.starts_with(b"tent"));
        let first = async || fs::read_dir(&folder).await?.next_entry().await;
        let entry = step(first).await?.unwrap();
        assert_eq!(step(async || entry.metadata().await).await?.len(), 7);
        Ok(())
    })
}

fn writing() -> io::Result<()> {
    let (folder, _remove) = temporary_directory();
    let path = folder.join("file");
    run(async {
        let mut options = File::options();
        options.read(true).write(true).create(true);
        let mut file = step(async || options.open(&path).await).await?;
        for part in [b"one", b"two"] {
            assert_eq!(step(async || file.write(part).await).await?, 3);
        }
        step(async || file.flush().await).await?;
        assert_eq!(content_of(&path), b"onetwo");
        step(async || file.set_len(4).await).await?;
        let clone = step(async || file.try_clone().await).await?;
        step(async || clone.set_modified(SystemTime::UNIX_EPOCH).await).await?;
        match step(async || file.sync_data().await).await {
            // The kernel may have dropped the data, so a second sync must fail too.
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {}
            result => result?,
        }
        assert_eq!(content_of(&path), b"onet");
        drop(file.into_std().now_or_never());
        Ok(())
    })
}

fn copying_and_replacing() -> io::Result<()> {
    let (folder, _remove) = temporary_directory();
    let (path, copy) = (folder.join("file"), folder.join("copy"));
    spared(|| std::fs::write(&path, "old"))?;
    spared(|| std::fs::set_permissions(&path, PermissionsExt::from_mode(0o640)))?;
    let result = run(async {
        assert_eq!(step(async || fs::copy(&path, &copy).await).await?, 3);
        assert_eq!(content_of(&copy), b"old");
        step(async || fs::replace(&path, "new").await).await?;
        assert_eq!(content_of(&path), b"new");
        Ok(())
    });
    assert!([b"old", b"new"].iter().any(|whole| content_of(&path) == *whole));
    assert_eq!(spared(|| path.metadata())?.permissions().mode() & 0o777, 0o640);
    assert!(spared(|| folder.read_dir().map(Iterator::count))? <= 2, "a file was left behind");
    result
}

#[test]
fn reads_from_the_cache() {
    let calls = &[SYS_openat2, SYS_statx, SYS_lseek, SYS_getdents64, SYS_fstat];
    sweep_in(allow_cached_reads, reading, calls);
}

#[test]
fn reads_on_the_pool() {
    sweep_in(|| Ok(()), reading, &[SYS_openat, SYS_fstatfs, SYS_read, SYS_getdents64]);
}

#[test]
fn writes() {
    sweep_in(|| Ok(()), writing, &[SYS_write, SYS_ftruncate, SYS_fdatasync, SYS_utimensat]);
}

#[test]
fn copies_and_replacements() {
    let calls =
        &[SYS_copy_file_range, SYS_sendfile, SYS_linkat, SYS_fsync, SYS_getxattr, SYS_fchmod];
    sweep_in(|| Ok(()), copying_and_replacing, calls);
}
