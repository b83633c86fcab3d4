//! A write that was reported done is in the file, or its failure is known.

use std::io::{ErrorKind, IoSlice, SeekFrom};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use futures::future::{join, try_join_all};
use futures::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt, FutureExt};
use sdev::fs::{self, File};
use sdev::time::timeout;

use crate::fixtures::*;
use crate::support;

const ROOM: usize = 64 * 1024;

/// Tries writes, flushes and syncs in every order, on a file that has too little room.
async fn run_out_of_room(path: &Path, kind: ErrorKind, set_room: impl Fn(bool)) {
    let content = pattern(4 * ROOM);
    for order in 0..4_usize.pow(3) {
        set_room(false);
        let mut file = File::create(path).await.unwrap();
        let mut clone = file.try_clone().await.unwrap();
        let mut accepted = file.write(&content[..2 * ROOM]).await.unwrap();
        let is_whole = |accepted| std::fs::read(path).unwrap() == content[..accepted];
        for step in [order % 4, order / 4 % 4, order / 16] {
            let result = match step {
                0 => file.write(&content[accepted..][..9]).await.map(|count| accepted += count),
                1 => file.flush().await,
                2 => clone.flush().await,
                _ => file.sync_data().await,
            };
            match result {
                Ok(()) => assert!(step == 0 || is_whole(accepted), "order {order}"),
                failed => drop(expect_error(failed, kind, path)),
            }
        }
        set_room(true);
        file.write_all(&content[accepted..]).await.unwrap();
        file.flush().await.unwrap();
        assert!(is_whole(content.len()), "order {order}");
    }
}

#[test]
fn no_flush_succeeds_past_the_limit_on_file_size() {
    support::isolated(|| {
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let path = folder.path().join("file");
        let set_room = |ample: bool| limit_file_size((!ample).then_some(ROOM as u64));
        on_each_executor(async || run_out_of_room(&path, ErrorKind::FileTooLarge, set_room).await);
    });
}

#[test]
fn no_flush_succeeds_on_a_full_disk() {
    support::single_threaded(|| {
        let folder = folder();
        let size = format!("size={}", 4 * ROOM);
        let mount =
            enter_mount_namespace().and_then(|()| Mount::new(c"tmpfs", folder.path(), &size));
        let Ok(_mount) = mount else { return support::skip("cannot mount a small tmpfs") };
        let (path, ballast) = (folder.path().join("file"), folder.path().join("ballast"));
        let set_room = |ample: bool| {
            if !ample {
                std::fs::write(&path, "").unwrap();
            }
            std::fs::write(&ballast, vec![1; if ample { 0 } else { 3 * ROOM }]).unwrap();
        };
        on_each_executor(async || run_out_of_room(&path, ErrorKind::StorageFull, set_room).await);
    });
}

#[test]
fn the_signal_for_a_file_too_large_does_not_wait_for_a_later_job() {
    support::isolated(|| {
        let (folder, large) = file_with(pattern(2 * ROOM));
        let path = folder.path().join("copy");
        limit_file_size(Some(ROOM as u64));
        as_main(async {
            let unblock_signals = async || sdev::task::spawn_blocking(|| ()).await.unwrap();
            let too_large = |result| expect_error(result, ErrorKind::FileTooLarge, &path);
            too_large(fs::write(&path, pattern(2 * ROOM)).await);
            unblock_signals().await;
            too_large(fs::copy(&large, &path).await.map(drop));
            unblock_signals().await;
            too_large(File::create(&path).await.unwrap().set_len(2 * ROOM as u64).await);
            unblock_signals().await;
        });
    });
}

#[test]
fn a_file_that_is_dropped_unflushed_is_whole_when_the_process_has_ended() {
    support::isolated(|| {
        let (_folder, path) = file_with("");
        let content = pattern(9_000_000);
        let write = async || {
            let mut file = File::create(&path).await.unwrap();
            file.write_all(&content).await.unwrap();
            file
        };
        let programs: [&dyn Fn(); 5] = [
            &|| as_main(async { drop(write().await) }),
            &|| as_main(async { drop(sdev::spawn(support::holding(write().await))) }),
            &|| as_main(async { std::mem::forget(write().await) }),
            &|| drop(sdev::block_on(write())),
            &|| drop(futures::executor::block_on(write())),
        ];
        for program in programs {
            std::fs::remove_file(&path).unwrap();
            let process = support::fork_in_use(program);
            assert!(process.wait().status.success());
            assert!(std::fs::read(&path).unwrap() == content);
        }
    });
}

#[test]
fn a_failure_that_no_caller_hears_is_logged() {
    support::isolated(|| {
        let (_folder, path) = file_with("");
        let process = support::fork(|| {
            limit_file_size(Some(ROOM as u64));
            as_main(async {
                let mut file = File::create(&path).await.unwrap();
                file.write_all(&pattern(ROOM + 123)).await.unwrap();
            });
        });
        let stderr = String::from_utf8(process.wait().stderr).unwrap();
        assert!(stderr.contains(&format!("123 bytes were never written to {path:?}")), "{stderr}");
    });
}

#[test]
fn later_calls_on_the_path_see_unflushed_writes() {
    let (folder, path) = file_with("");
    let content = pattern(300_000);
    as_main(async {
        for round in 0..40 {
            let mut file = File::create(&path).await.unwrap();
            file.write_all(&content).await.unwrap();
            let _kept = (round % 8 < 4).then_some(file);
            match round % 4 {
                0 => assert!(fs::read(&path).await.unwrap() == content),
                1 => assert_eq!(fs::metadata(&path).await.unwrap().len(), 300_000),
                2 => {
                    assert_eq!(fs::copy(&path, folder.path().join("copy")).await.unwrap(), 300_000)
                }
                _ => {
                    fs::write(&path, "anew").await.unwrap();
                    assert_eq!(fs::read(&path).await.unwrap(), b"anew");
                }
            }
        }
    });
}

#[test]
fn appends_from_several_files_stay_whole_and_in_order() {
    on_each_executor(async || {
        let (_folder, path) = file_with("");
        let append = async |name: char| {
            let mut file = File::options().append(true).open(&path).await.unwrap();
            file.set_max_buf_size(100);
            for number in 0..300 {
                let (name, number) = (format!("{name} "), format!("{number}\n"));
                let slices = [IoSlice::new(name.as_bytes()), IoSlice::new(number.as_bytes())];
                assert_eq!(file.write_vectored(&slices).await.unwrap(), name.len() + number.len());
            }
            file.close().await.unwrap();
        };
        futures::join!(append('a'), append('b'));
        let text = std::fs::read_to_string(&path).unwrap();
        for name in ["a ", "b "] {
            let numbers = text.lines().filter_map(|line| line.strip_prefix(name)?.parse().ok());
            assert_eq!(numbers.collect::<Vec<u32>>(), Vec::from_iter(0..300));
        }
    });
}

#[test]
fn a_cancelled_call_keeps_its_place_in_the_order() {
    on_each_executor(async || {
        let (_folder, path) = file_with("old content");
        let mut file = File::options().read(true).write(true).open(&path).await.unwrap();
        drop(file.set_len(0).now_or_never());
        file.write_all(b"new").await.unwrap();
        drop(file.flush().now_or_never());
        file.write_all(b"er").await.unwrap();
        file.flush().await.unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"newer");
        file.seek(SeekFrom::Start(0)).await.unwrap();
        assert_eq!(file.read(&mut [0; 20]).await.unwrap(), 5);
    });
}

#[test]
fn a_write_to_a_file_that_is_open_for_reading_fails_at_once() {
    on_each_executor(async || {
        let (_folder, path) = file_with("");
        let error = File::open(&path).await.unwrap().write(b"x").await.unwrap_err();
        assert!(error.to_string().ends_with("(os error 9)"), "{error}");
    });
}

#[test]
fn without_a_thread_nothing_hangs_and_nothing_is_lost_in_silence() {
    support::single_threaded(|| {
        let (_folder, path) = file_with("");
        support::fail_system_call(libc::SYS_clone3, libc::ENOSYS);
        support::fail_system_call(libc::SYS_clone, libc::EAGAIN);
        as_main(async {
            let mut file = File::from_std(std::fs::File::create(&path).unwrap());
            let results =
                [file.write_all(b"x").await, file.sync_all().await, fs::write(&path, "x").await];
            for result in results {
                let text = result.unwrap_err().to_string();
                assert!(text.contains("start a thread"), "{text}");
            }
        });
    });
}

/// Keeps the pool to one thread, as `TasksMax=` can.
async fn allow_one_thread() {
    sdev::task::spawn_blocking(|| ()).await.unwrap();
    support::fail_system_call(libc::SYS_clone3, libc::ENOSYS);
    support::fail_system_call(libc::SYS_clone, libc::EAGAIN);
}

/// Keeps a thread of the pool busy until the result is dropped.
async fn occupy_a_thread() -> impl Sized {
    let (release, released) = mpsc::channel::<()>();
    let (start, started) = futures::channel::oneshot::channel();
    sdev::task::spawn_blocking(move || start.send(()).map(|()| released.recv()));
    started.await.unwrap();
    release
}

#[test]
fn a_cancelled_flush_does_not_vouch_for_what_a_clone_writes_later() {
    support::single_threaded(|| {
        let (_folder, path) = file_with("");
        limit_file_size(Some(ROOM as u64));
        as_main(async {
            allow_one_thread().await;
            let mut file = File::create(&path).await.unwrap();
            let mut clone = file.try_clone().await.unwrap();
            let occupied = occupy_a_thread().await;
            file.write_all(b"x").await.unwrap();
            assert!(file.flush().now_or_never().is_none());
            drop(occupied);
            let accepted = 1 + clone.write(&pattern(2 * ROOM)).await.unwrap() as u64;
            if file.flush().await.is_ok() {
                assert_eq!(path.metadata().unwrap().len(), accepted);
            }
        });
    });
}

#[test]
fn a_call_on_the_path_does_not_hang_on_a_write_that_waits_for_its_thread() {
    support::single_threaded(|| {
        let (_folder, path) = file_with("");
        as_main(async {
            allow_one_thread().await;
            let mut file = File::create(&path).await.unwrap();
            let occupied = occupy_a_thread().await;
            let mut earlier = Box::pin(join(fs::read(&path), fs::metadata(&path)));
            assert!(futures::poll!(&mut earlier).is_pending());
            file.write_all(b"late").await.unwrap();
            drop(occupied);
            let (read, metadata) = timeout(Duration::from_secs(10), earlier).await.unwrap();
            assert!(read.is_ok() && metadata.is_ok());
            file.write_all(b"r").await.unwrap();
            file.flush().await.unwrap();
            assert_eq!(std::fs::read(&path).unwrap(), b"later");
            file.try_into_std().unwrap();
        });
    });
}

#[test]
fn more_calls_on_the_path_than_the_pool_has_threads_do_not_hang_on_a_write() {
    support::isolated(|| {
        support::set_env("SDEV_CACHED_READS", Some("0"));
        let (_folder, path) = file_with("");
        as_main(async {
            let mut file = File::create(&path).await.unwrap();
            let (gates, waits): (Vec<_>, Vec<_>) = (0..512).map(|_| mpsc::channel::<()>()).unzip();
            for wait in waits {
                sdev::task::spawn_blocking(move || wait.recv());
            }
            let mut calls: Vec<_> = (0..600).map(|_| Box::pin(fs::metadata(&path))).collect();
            for call in &mut calls {
                sdev::task::yield_now().await;
                assert!(call.now_or_never().is_none());
            }
            file.write_all(b"late").await.unwrap();
            drop(gates);
            timeout(Duration::from_secs(20), try_join_all(calls)).await.unwrap().unwrap();
        });
    });
}

#[test]
fn a_file_is_whole_when_it_gets_a_new_name_or_mode() {
    let (folder, path) = file_with("");
    let content = pattern(1_000_000);
    as_main(async {
        for round in 0..15 {
            let mut file = File::create(&path).await.unwrap();
            file.write_all(&content).await.unwrap();
            // It holds up the write behind it.
            drop(file.sync_all().now_or_never());
            file.write_all(b"end").await.unwrap();
            drop(file);
            let mut name = folder.path().join(round.to_string());
            match round % 3 {
                0 => fs::hard_link(&path, &name).await.unwrap(),
                1 => fs::rename(&path, &name).await.unwrap(),
                _ => {
                    name.clone_from(&path);
                    fs::set_permissions(&path, PermissionsExt::from_mode(0o755)).await.unwrap();
                }
            }
            assert_eq!(name.metadata().unwrap().len(), 1_000_003, "round {round}");
        }
    });
}
