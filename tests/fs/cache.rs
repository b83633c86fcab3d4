//! What is cached is read on the thread, and kernels and filters that do not allow that do no harm.

use std::cell::Cell;
use std::io::ErrorKind;
use std::path::Path;
use std::rc::Rc;

use futures::{AsyncReadExt, FutureExt};
use libc::{BPF_JEQ, BPF_JMP, BPF_K, BPF_RET, c_long};
use sdev::fs::{self, File};

use crate::fixtures::*;
use crate::support;

const SYS_STATMOUNT: c_long = libc::SYS_openat2 + 20;
const SIZES: [usize; 7] = [0, 1, 4096, 256 * 1024 - 1, 256 * 1024, 256 * 1024 + 1, 1_500_000];

/// Whether the cache can be read here at all, which this finds out without sdev.
pub fn can_read_cache(folder: &Path) -> bool {
    use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
    let is_local = [0xef53, 0x5846_5342, 0x9123_683e, 0x0102_1994]
        .contains(&rustix::fs::statfs(folder).unwrap().f_type);
    let is_filtered =
        !std::fs::read_to_string("/proc/self/status").unwrap().contains("Seccomp:\t0");
    let can = is_local
        && !is_filtered
        && openat2(CWD, "/", OFlags::PATH, Mode::empty(), ResolveFlags::CACHED).is_ok();
    if !can {
        support::skip("this kernel, filter or file system has no reads from the cache");
    }
    can
}

async fn read_in_every_way(folder: &Path) {
    for size in SIZES {
        let (path, content) = (folder.join(size.to_string()), pattern(size));
        std::fs::write(&path, &content).unwrap();
        assert!(fs::read(&path).await.unwrap() == content);
        let (mut file, mut bytes) = (File::open(&path).await.unwrap(), Vec::new());
        file.read_to_end(&mut bytes).await.unwrap();
        assert!(bytes == content);
        assert_eq!(file.metadata().await.unwrap().len(), size as u64);
        assert_eq!(fs::metadata(&path).await.unwrap().len(), size as u64);
    }
}

#[test]
fn cached_files_are_read_without_a_thread() {
    support::single_threaded(|| {
        let threads = support::threads();
        for folder in [folder(), tempfile::tempdir_in("/dev/shm").unwrap()] {
            if !can_read_cache(folder.path()) {
                return;
            }
            sdev::block_on(read_in_every_way(folder.path()));
        }
        // SAFETY: without a request, the call touches no memory.
        unsafe { libc::syscall(SYS_STATMOUNT, 0_i64, 0_i64, 0_i64, 0_i64) };
        if std::io::Error::last_os_error().raw_os_error() == Some(libc::ENOSYS) {
            return support::skip("without statmount it takes a thread to learn of a mount");
        }
        assert_eq!(support::threads(), threads);
    });
}

#[test]
fn what_is_partly_cached_is_read_whole() {
    let (_folder, path) = file_with(pattern(5_000_000));
    for cached in [0, 4096, 256 * 1024, 2 << 20, 4 << 20] {
        evict(&path, cached);
        assert!(sdev::block_on(fs::read(&path)).unwrap() == pattern(5_000_000));
        evict(&path, cached);
        let mut bytes = Vec::new();
        sdev::block_on(async { File::open(&path).await?.read_to_end(&mut bytes).await }).unwrap();
        assert!(bytes == pattern(5_000_000));
    }
}

#[test]
fn reading_from_the_cache_lets_other_tasks_run() {
    let (folder, large) = file_with(pattern(8 << 20));
    let small = folder.path().join("small");
    std::fs::write(&small, "x").unwrap();
    sdev::block_on(async {
        let turns = Rc::new(Cell::new(0));
        let counter = Rc::clone(&turns);
        let other = sdev::spawn(async move {
            loop {
                counter.set(counter.get() + 1);
                sdev::task::yield_now().await;
            }
        });
        fs::read(&large).await.unwrap();
        assert!(turns.take() >= 16);
        let mut file = File::open(&large).await.unwrap();
        file.read_exact(&mut vec![0; 8 << 20]).await.unwrap();
        assert!(turns.take() >= 16);
        for _ in 0..1000 {
            fs::read(&small).await.unwrap();
        }
        assert!(turns.take() >= 5);
        other.abort();
    });
}

async fn use_every_newer_call(folder: &Path) {
    read_in_every_way(folder).await;
    let (large, copy) = (folder.join("1500000"), folder.join("copy"));
    assert_eq!(fs::copy(&large, &copy).await.unwrap(), 1_500_000);
    assert!(std::fs::read(&copy).unwrap() == pattern(1_500_000));
    let entry = fs::read_dir(folder).await.unwrap().next_entry().await.unwrap().unwrap();
    assert!(entry.metadata().await.unwrap().is_file());
    let missing = folder.join("missing");
    expect_error(fs::read(&missing).await, ErrorKind::NotFound, &missing);
    fs::replace(&copy, "new").await.unwrap();
    assert_eq!(std::fs::read(&copy).unwrap(), b"new");
}

#[test]
fn each_newer_call_may_be_missing_or_refused() {
    use libc::*;
    let refusals: [(&[c_long], i32); 10] = [
        (&[SYS_openat2], ENOSYS),
        (&[SYS_openat2], EINVAL),
        (&[SYS_preadv2], EOPNOTSUPP),
        (&[SYS_statx], ENOSYS),
        (&[SYS_STATMOUNT], ENOSYS),
        (&[SYS_STATMOUNT, SYS_fstatfs], EPERM),
        (&[SYS_copy_file_range], EXDEV),
        (&[SYS_copy_file_range, SYS_sendfile], ENOSYS),
        (&[SYS_linkat], ENOENT),
        (&[SYS_openat2, SYS_preadv2, SYS_copy_file_range, SYS_uname], EPERM),
    ];
    for (calls, errno) in refusals {
        support::single_threaded(|| {
            support::set_env("SDEV_CACHED_READS", Some("1"));
            calls.iter().for_each(|&call| support::fail_system_call(call, errno));
            sdev::block_on(use_every_newer_call(folder().path()));
        });
    }
}

/// std's `metadata` fails then, since it has seen statx work before.
#[test]
fn statx_may_be_refused_from_some_moment_on() {
    support::single_threaded(|| {
        let (_folder, path) = file_with("content");
        support::set_env("SDEV_CACHED_READS", Some("1"));
        support::fail_system_call(libc::SYS_statx, libc::EPERM);
        sdev::block_on(async {
            assert_eq!(fs::read(&path).await.unwrap(), b"content");
            assert_eq!(File::open(&path).await.unwrap().read(&mut [0; 9]).await.unwrap(), 7);
        });
    });
}

fn kill_for(calls: &[c_long]) {
    let mut filter = vec![support::LOAD_CALL_NUMBER];
    for &call in calls {
        filter.push(support::filter_instruction(BPF_JMP | BPF_JEQ | BPF_K, call as u32, 1));
        filter.push(support::filter_instruction(
            BPF_RET | BPF_K,
            libc::SECCOMP_RET_KILL_PROCESS,
            0,
        ));
    }
    filter.push(support::filter_instruction(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0));
    support::install_filter(&mut filter, 0).unwrap();
}

#[test]
fn a_filter_that_kills_for_newer_calls_may_come_at_any_time() {
    support::single_threaded(|| {
        let (folder, path) = file_with("content");
        sdev::block_on(async {
            let mut file = File::open(&path).await.unwrap();
            kill_for(&[libc::SYS_openat2, libc::SYS_preadv2, SYS_STATMOUNT]);
            assert_eq!(file.read(&mut [0; 9]).await.unwrap(), 7);
            use_every_newer_call(folder.path()).await;
        });
    });
}

#[test]
fn the_environment_overrides_the_choice() {
    for (choice, is_filtered) in [("1", true), ("0", false)] {
        support::single_threaded(|| {
            let (folder, path) = file_with("content");
            if !can_read_cache(folder.path()) {
                return;
            }
            support::set_env("SDEV_CACHED_READS", Some(choice));
            if is_filtered {
                kill_for(&[]);
                // An older kernel needs the pool once.
                sdev::block_on(fs::read(&path)).unwrap();
                return assert!(fs::read(&path).now_or_never().is_some());
            }
            let threads = support::threads();
            sdev::block_on(fs::read(&path)).unwrap();
            assert!(support::threads() > threads);
        });
    }
}
