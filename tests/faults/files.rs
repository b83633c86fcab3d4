//! Scenarios for files.

use std::io::{self, SeekFrom};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use futures::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt, FutureExt};
use libc::*;
use rustix::fs::{XattrFlags, getxattr, setxattr};
use sdev::fs::{self, File};
use sdev::runtime::{Builder, Outcome};

use crate::injector::{Fault, spared, struck};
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

/// A sandbox may keep an attribute from being copied, but a shortage must not.
fn replacing_with_owner_and_attribute() -> io::Result<()> {
    let (folder, _remove) = temporary_directory();
    let path = folder.join("file");
    spared(|| std::fs::write(&path, "old"))?;
    let has_attribute = spared(|| setxattr(&path, "user.a", b"1", XattrFlags::empty())).is_ok();
    // Only root can.
    let _ = spared(|| std::os::unix::fs::chown(&path, Some(1), Some(1)));
    let owner = || spared(|| path.metadata()).map(|it| (it.uid(), it.gid())).unwrap();
    let before = owner();
    let result = run(step(async || fs::replace(&path, "new").await));
    assert_eq!(owner(), before);
    let is_refused = struck().is_some() && [EPERM, ENOSYS].contains(&Fault::current().errno);
    if has_attribute && !is_refused {
        assert_eq!(spared(|| getxattr(&path, "user.a", &mut [0; 1])), Ok(1));
    }
    result
}

fn changing_names() -> io::Result<()> {
    let (folder, _remove) = temporary_directory();
    let [tree, file, moved, hard, soft] =
        ["tree", "tree/a/file", "tree/moved", "hard", "soft"].map(|name| folder.join(name));
    run(async {
        step(async || fs::create_dir_all(tree.join("a")).await).await?;
        step(async || fs::write(&file, "content").await).await?;
        step(async || fs::set_permissions(&file, PermissionsExt::from_mode(0o600)).await).await?;
        step(async || fs::rename(&file, &moved).await).await?;
        step(async || fs::hard_link(&moved, &hard).await).await?;
        step(async || fs::symlink(&hard, &soft).await).await?;
        assert_eq!(step(async || fs::read_link(&soft).await).await?, hard);
        assert!(step(async || fs::canonicalize(&soft).await).await?.ends_with("hard"));
        assert!(step(async || fs::try_exists(&soft).await).await?);
        assert_eq!(content_of(&soft), b"content");
        step(async || fs::remove_file(&soft).await).await?;
        step(async || fs::remove_dir(tree.join("a")).await).await?;
        step(async || fs::remove_dir_all(&tree).await).await?;
        assert_eq!(spared(|| folder.read_dir().map(Iterator::count))?, 1);
        Ok(())
    })
}

fn devices() -> io::Result<()> {
    run(async {
        let mut zero = File::from_std(spared(|| std::fs::File::open("/dev/zero"))?);
        assert_eq!(step(async || zero.read(&mut [1; 4]).await).await?, 4);
        let mut null = step(async || File::create("/dev/null").await).await?;
        assert_eq!(step(async || null.write(b"text").await).await?, 4);
        drop(null.into_std().await);
        Ok(())
    })
}

#[test]
fn replacements_with_owner_and_attribute() {
    sweep_in(|| Ok(()), replacing_with_owner_and_attribute, &[SYS_listxattr, SYS_getxattr]);
}

#[test]
fn changes_of_names() {
    sweep_in(|| Ok(()), changing_names, &[SYS_linkat, SYS_unlinkat, SYS_getdents64]);
}

#[test]
fn reads_and_writes_of_devices() {
    sweep_in(|| Ok(()), devices, &[SYS_ppoll, SYS_read, SYS_write, SYS_ioctl]);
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
