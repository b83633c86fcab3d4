//! A file system whose every answer takes time. Its server notes which thread asked.

use std::cell::Cell;
use std::io::{ErrorKind, SeekFrom};
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt, TryStreamExt};
use sdev::fs::{self, File};
use sdev::time::{interval, timeout};

use crate::fixtures::*;
use crate::fuse::{self, Fuse, LENGTH, with_fuse, with_fuse_at};
use crate::support;

async fn use_everything(fuse: &Fuse) {
    let (data, empty) = (fuse.root.join("data"), fuse.root.join("empty"));
    // The second time, the kernel has the name, and sdev knows the mount.
    for _ in 0..2 {
        assert_eq!(fs::read(&data).await.unwrap(), pattern(LENGTH));
        assert_eq!(fs::metadata(&data).await.unwrap().len(), LENGTH as u64);
    }
    let mut file = File::open(&data).await.unwrap();
    assert_eq!(file.seek(SeekFrom::End(-1)).await.unwrap(), LENGTH as u64 - 1);
    assert_eq!(file.read(&mut [0; 9]).await.unwrap(), 1);
    assert!(file.metadata().await.unwrap().is_file());
    drop(file);

    let mut file = File::create(&empty).await.unwrap();
    file.write_all(b"new").await.unwrap();
    drop(file);
    assert_eq!(fs::read(&empty).await.unwrap(), b"new");

    let entries: Vec<_> = fs::read_dir(&fuse.root).await.unwrap().try_collect().await.unwrap();
    assert_eq!(entries.len(), fuse::NAMES.len());
    assert!(entries[0].file_type().await.unwrap().is_file());
    assert_eq!(entries[0].metadata().await.unwrap().len(), LENGTH as u64);
    assert!(!fs::try_exists(fuse.root.join("missing")).await.unwrap());
}

#[test]
fn the_loop_never_waits_for_the_server() {
    with_fuse(|fuse| {
        let ticks = Rc::new(Cell::new(0));
        let counter = Rc::clone(&ticks);
        as_main(async {
            sdev::spawn(async move {
                let mut pace = interval(Duration::from_millis(1));
                loop {
                    pace.tick().await;
                    counter.set(counter.get() + 1);
                }
            });
            use_everything(fuse).await;
        });
        sdev::block_on(use_everything(fuse));
        let (own, all) = fuse.requests();
        assert_eq!(own, []);
        assert!(
            [fuse::OPEN, fuse::READ, fuse::WRITE, fuse::FLUSH].iter().all(|it| all.contains(it))
        );
        assert!(ticks.get() > all.len(), "{} ticks in {} requests", ticks.get(), all.len());

        std::fs::read(fuse.root.join("data")).unwrap();
        assert!(fuse.requests().0.contains(&fuse::OPEN), "the log cannot tell the threads apart");
    });
}

#[test]
fn a_mount_in_the_place_of_a_local_one_is_not_taken_for_that() {
    support::single_threaded(|| {
        let folder = folder();
        let root = folder.path().join("mount");
        std::fs::create_dir(&root).unwrap();
        let memory = match enter_mount_namespace().and_then(|()| Mount::new(c"tmpfs", &root, "")) {
            Ok(mount) => mount,
            Err(error) => return support::skip(&format!("cannot mount: {error}")),
        };
        std::fs::write(root.join("data"), "local").unwrap();
        std::os::unix::fs::symlink(root.join("data"), folder.path().join("link")).unwrap();
        assert_eq!(sdev::block_on(fs::read(root.join("data"))).unwrap(), b"local");
        drop(memory);
        // Before Linux 6.8, what is known of a mount's id is believed for this long.
        std::thread::sleep(Duration::from_secs(1));
        with_fuse_at(&root, |fuse| {
            for path in [root.join("data"), root.join("data"), folder.path().join("link")] {
                assert_eq!(sdev::block_on(fs::read(path)).unwrap(), pattern(LENGTH));
            }
            assert_eq!(fuse.requests().0, []);
        });
    });
}

#[test]
fn a_mount_over_a_file_that_was_just_read_is_noticed() {
    support::single_threaded(|| {
        // The namespace comes first, since it gives the root's mount a new id.
        if let Err(error) = enter_mount_namespace() {
            return support::skip(&format!("cannot mount: {error}"));
        }
        let folder = folder();
        let (root, data) = (folder.path().join("mount"), folder.path().join("mount/data"));
        std::fs::create_dir(&root).unwrap();
        std::fs::write(&data, "local").unwrap();
        (0..3).for_each(|_| assert_eq!(sdev::block_on(fs::read(&data)).unwrap(), b"local"));
        with_fuse_at(&root, |fuse| {
            // So that the kernel has the name cached.
            std::thread::scope(|scope| {
                scope.spawn(|| std::fs::read(&data)).join().unwrap().unwrap()
            });
            assert_eq!(sdev::block_on(fs::read(&data)).unwrap(), pattern(LENGTH));
            assert_eq!(fuse.requests().0, []);
        });
    });
}

#[test]
fn what_is_cancelled_is_closed_off_the_loop() {
    with_fuse(|fuse| {
        let data = fuse.root.join("data");
        as_main(async {
            fs::metadata(&data).await.unwrap();
            let descriptors = support::open_descriptors();
            let mut finished = Box::pin(File::open(&data));
            fuse.start(&mut finished);
            // These are under way when they are dropped.
            drop(timeout(fuse::DELAY / 4, File::open(&data)).await);
            drop(timeout(fuse::DELAY / 4, fs::read(&data)).await);
            drop(timeout(fuse::DELAY / 4, fs::read_dir(&fuse.root)).await);
            sdev::time::sleep(fuse::DELAY * 15).await;
            drop(finished);
            // The loop may have made a timerfd.
            eventually("all closed", || support::open_descriptors() <= descriptors + 1);
        });
        assert_eq!(fuse.requests().0, []);
    });
}

#[test]
fn the_shutdown_waits_for_a_dropped_file() {
    with_fuse(|fuse| {
        let path = fuse.root.join("empty");
        let process = support::fork(|| {
            as_main(async {
                let mut file = File::create(&path).await.unwrap();
                for part in pattern(300_000).chunks(1000) {
                    file.write_all(part).await.unwrap();
                }
            });
        });
        assert!(process.wait().status.success());
        assert!(std::fs::read(&path).unwrap() == pattern(300_000));
        let writes = fuse.requests().1.iter().filter(|&&it| it == fuse::WRITE).count();
        assert!(writes < 100, "300 small writes were not joined, but became {writes}");
    });
}

#[test]
fn a_task_that_never_stops_writing_does_not_hold_up_the_shutdown() {
    with_fuse(|fuse| {
        let (path, accepted) = (fuse.root.join("empty"), Rc::new(Cell::new(0)));
        let main = async {
            let (mut log, accepted) = (File::create(&path).await.unwrap(), Rc::clone(&accepted));
            sdev::spawn(async move {
                loop {
                    log.write_all(b"x").await.unwrap();
                    accepted.set(accepted.get() + 1);
                    sdev::task::yield_now().await;
                }
            });
            sdev::time::sleep(fuse::DELAY).await;
        };
        let (start, deadline) = (Instant::now(), Duration::from_secs(10));
        sdev::runtime::Builder::new().exit_deadline(deadline).run(main).unwrap();
        assert!(start.elapsed() < deadline);
        assert_eq!(path.metadata().unwrap().len(), accepted.get());
    });
}

#[test]
fn a_cancelled_write_is_made_once_and_is_not_counted_for_other_bytes() {
    with_fuse(|fuse| {
        let path = fuse.root.join("empty");
        sdev::block_on(async {
            let mut file = File::create(&path).await.unwrap();
            fuse.start(file.write(b"one "));
            file.flush().await.unwrap();
            file.write_all(b"one two ").await.unwrap();
            fuse.start(file.write(b"a long third "));
            assert_eq!(file.write(b"four").await.unwrap(), 4);
            assert_eq!(fs::read_to_string(&path).await.unwrap(), "one two a long third four");
        });
    });
}

#[test]
fn no_sync_succeeds_after_the_kernel_has_lost_data() {
    with_fuse(|fuse| {
        let path = fuse.root.join("lossy");
        as_main(async {
            let mut file = File::create(&path).await.unwrap();
            file.write_all(b"precious").await.unwrap();
            let clone = file.try_clone().await.unwrap();
            // Only this one reaches the server, and nobody hears its answer.
            fuse.start(file.sync_all());
            for result in [file.sync_all().await, file.sync_data().await, clone.sync_all().await] {
                assert!(result.unwrap_err().to_string().ends_with("(os error 5)"));
            }
        });
    });
}

#[test]
fn an_error_of_closing_is_not_overlooked() {
    with_fuse(|fuse| {
        let path = fuse.root.join("over-quota");
        let process = support::fork(|| {
            as_main(async {
                expect_error(fs::write(&path, "x").await, ErrorKind::QuotaExceeded, &path);
                let mut file = File::create(&path).await.unwrap();
                file.write_all(b"x").await.unwrap();
                expect_error(file.close().await, ErrorKind::QuotaExceeded, &path);
            });
        });
        let output = process.wait();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && stderr.contains("cannot close"), "{stderr}");
    });
}
