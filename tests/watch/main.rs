//! `sdev::watch`, on real files.

#[path = "../support/mod.rs"]
mod support;

mod narrowing;

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use sdev::time::{sleep, timeout};
use sdev::watch::{Change, FileEvents, Watcher};
use tempfile::tempdir;

const CREATE: FileEvents = FileEvents::CREATE;

fn watching(path: impl AsRef<Path>, events: FileEvents) -> Watcher {
    let mut watcher = Watcher::new().unwrap();
    watcher.add(path, events).unwrap();
    watcher
}

fn create(directory: impl AsRef<Path>, name: impl AsRef<Path>) -> PathBuf {
    let path = directory.as_ref().join(name);
    File::create(&path).unwrap();
    path
}

/// Everything that has happened so far.
fn changes(watcher: &mut Watcher) -> Vec<Change> {
    sdev::block_on(async {
        let mut changes = Vec::new();
        while let Ok(change) = timeout(Duration::from_millis(20), watcher.recv()).await {
            changes.push(change.unwrap());
        }
        changes
    })
}

fn heard(watcher: &mut Watcher) -> Vec<(PathBuf, FileEvents)> {
    changes(watcher).iter().map(|it| (it.path().to_owned(), it.events())).collect()
}

#[test]
fn changes_to_several_paths_come_in_order_whatever_their_names() {
    let (first, second) = (tempdir().unwrap(), tempdir().unwrap());
    let mut watcher = watching(&first, CREATE);
    watcher.add(&second, CREATE | FileEvents::DELETE).unwrap();
    let odd = create(&second, std::ffi::OsStr::from_bytes(b"\xff\n"));
    let long = create(&first, "n".repeat(255));
    [&long, &odd].into_iter().for_each(|path| fs::remove_file(path).unwrap());
    let expected = [(odd.clone(), CREATE), (long, CREATE), (odd, FileEvents::DELETE)];
    assert_eq!(heard(&mut watcher), expected);
}

#[test]
fn the_halves_of_a_rename_share_a_cookie() {
    let directory = tempdir().unwrap();
    let mut watcher = watching(&directory, FileEvents::MOVED_FROM | FileEvents::MOVED_TO);
    fs::rename(create(&directory, "old"), directory.path().join("new")).unwrap();
    let [from, to] = &changes(&mut watcher)[..] else { panic!() };
    assert!(from.cookie() == to.cookie() && to.cookie() != 0);
    assert_eq!((to.watched(), to.path()), (directory.path(), &*directory.path().join("new")));
}

#[test]
fn a_waiting_task_is_woken_and_a_dropped_wait_loses_nothing() {
    let directory = tempdir().unwrap();
    let mut watcher = watching(&directory, CREATE);
    sdev::block_on(async {
        assert!(watcher.recv().now_or_never().is_none());
        let task = sdev::spawn(async move { watcher.next().await.unwrap().unwrap() });
        sleep(Duration::from_millis(5)).await;
        let path = create(&directory, "x");
        assert_eq!(task.await.unwrap().path(), path);
    });
}

#[sdev::test]
async fn a_change_that_came_in_time_is_no_timeout_although_the_thread_was_busy() {
    let directory = tempdir().unwrap();
    let mut watcher = watching(&directory, CREATE);
    assert!(timeout(Duration::from_millis(1), watcher.recv()).await.is_err());
    let path = create(&directory, "x");
    assert_eq!(timeout(Duration::ZERO, watcher.recv()).await.unwrap().unwrap().path(), path);
}

#[test]
fn two_paths_to_one_file_each_get_their_own_changes() {
    // Another test's child could hold the file open for a moment.
    support::isolated(|| {
        let directory = tempdir().unwrap();
        let (file, link) = (create(&directory, "file"), directory.path().join("link"));
        fs::hard_link(&file, &link).unwrap();
        let mut watcher = watching(&file, FileEvents::OPEN);
        watcher.add(&link, FileEvents::CLOSE_NOWRITE).unwrap();
        File::open(&file).unwrap();
        let closed = (link, FileEvents::CLOSE_NOWRITE);
        assert_eq!(heard(&mut watcher), [(file.clone(), FileEvents::OPEN), closed.clone()]);
        assert!(watcher.remove(&file) && !watcher.remove(&file));
        File::open(&file).unwrap();
        assert_eq!(heard(&mut watcher), [closed]);
    });
}

#[test]
fn removing_a_path_discards_its_unread_changes() {
    let (first, second) = (tempdir().unwrap(), tempdir().unwrap());
    let mut watcher = watching(&first, CREATE);
    watcher.add(&second, CREATE).unwrap();
    let paths = [create(&first, "a"), create(&first, "b"), create(&second, "c")];
    assert_eq!(sdev::block_on(watcher.recv()).unwrap().path(), paths[0]);
    create(&first, "d");
    assert!(watcher.remove(&first));
    assert_eq!(heard(&mut watcher), [(paths[2].clone(), CREATE)]);
}

#[test]
fn adding_a_path_again_replaces_its_watch() {
    // Another test's child could hold the file open for a moment.
    support::isolated(|| {
        let directory = tempdir().unwrap();
        let file = create(&directory, "file");
        let mut watcher = watching(&file, FileEvents::OPEN);
        watcher.add(&file, FileEvents::CLOSE_NOWRITE).unwrap();
        File::open(&file).unwrap();
        assert_eq!(heard(&mut watcher), [(file.clone(), FileEvents::CLOSE_NOWRITE)]);

        fs::rename(create(&directory, "new"), &file).unwrap();
        watcher.add(&file, FileEvents::OPEN).unwrap();
        File::open(&file).unwrap();
        assert_eq!(heard(&mut watcher), [(file.clone(), FileEvents::OPEN)]);
        assert!(watcher.remove(&file));
    });
}

#[test]
fn a_watch_ends_with_its_file_or_after_one_change_on_request() {
    // Another test's child could hold the file open for a moment.
    support::isolated(|| {
        let directory = tempdir().unwrap();
        let file = create(&directory, "file");
        let mut watcher = watching(&file, FileEvents::MODIFY);
        fs::remove_file(&file).unwrap();
        watcher.add(&directory, CREATE | FileEvents::ONESHOT).unwrap();
        let [first, _] = ["a", "b"].map(|name| create(&directory, name));
        assert_eq!(heard(&mut watcher), [(file.clone(), FileEvents::IGNORED), (first, CREATE)]);
        assert!(!watcher.remove(file) && !watcher.remove(&directory));
    });
}

#[test]
fn an_overflow_is_one_error_where_the_changes_were_lost() {
    let limit = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    let (limit, directory) = (limit.trim().parse::<usize>().unwrap(), tempdir().unwrap());
    let files = ["x", "y"].map(|name| File::create(directory.path().join(name)).unwrap());
    let mut watcher = watching(&directory, FileEvents::MODIFY | CREATE);
    // The kernel would merge equal events in a row.
    files.iter().cycle().take(limit + 1).for_each(|mut file| file.write_all(b"x").unwrap());
    sdev::block_on(async {
        let other = sdev::spawn(async {});
        for _ in 0..limit {
            watcher.recv().await.unwrap();
        }
        assert!(other.is_finished(), "a flood of changes starves other tasks");
        assert_eq!(watcher.recv().await.unwrap_err().kind(), ErrorKind::QuotaExceeded);
    });
    let path = create(&directory, "after");
    assert_eq!(heard(&mut watcher), [(path, CREATE)]);
}

#[test]
fn a_refusal_names_the_path_and_leaves_the_earlier_watch() {
    let directory = tempdir().unwrap();
    let file = create(&directory, "file");
    let mut watcher = watching(&file, FileEvents::OPEN);
    let cases = [
        (directory.path().join("missing"), CREATE, ErrorKind::NotFound),
        (directory.path().join("nul\0"), CREATE, ErrorKind::InvalidInput),
        (file.clone(), CREATE | FileEvents::ONLY_DIR, ErrorKind::NotADirectory),
        (file.clone(), FileEvents::ONESHOT, ErrorKind::InvalidInput),
        (file.clone(), FileEvents::from_bits(!0), ErrorKind::InvalidInput),
    ];
    for (path, events, kind) in cases {
        let error = watcher.add(&path, events).unwrap_err();
        assert!(
            error.kind() == kind && error.to_string().contains(&format!("{path:?}")),
            "{error}"
        );
    }
    File::open(&file).unwrap();
    assert_eq!(heard(&mut watcher), [(file, FileEvents::OPEN)]);
}

#[test]
fn a_watcher_moves_to_another_threads_loop() {
    fn check<T: Send + Sync + Unpin>() {}
    check::<Watcher>();
    check::<Change>();
    let directory = tempdir().unwrap();
    let mut watcher = watching(&directory, CREATE);
    assert_eq!(heard(&mut watcher), []);
    let thread = std::thread::spawn(move || sdev::block_on(watcher.recv()).unwrap());
    std::thread::sleep(Duration::from_millis(20));
    let path = create(&directory, "x");
    assert_eq!(thread.join().unwrap().path(), path);
}

#[test]
fn a_forked_child_leaves_the_watches_alone_and_nothing_leaks() {
    support::single_threaded(|| {
        let (directory, descriptors) = (tempdir().unwrap(), support::open_descriptors());
        let limit = support::spare_descriptors(0);
        assert!(Watcher::new().unwrap_err().to_string().contains("inotify"));
        drop(limit);
        let mut watcher = watching(&directory, CREATE);
        let child = support::fork(|| {
            let error = watcher.recv().now_or_never().unwrap().unwrap_err();
            assert_eq!(error.raw_os_error(), Some(libc::ECHILD));
            watcher.remove(&directory);
        });
        assert!(child.wait().status.success());
        let path = create(&directory, "x");
        assert_eq!(heard(&mut watcher), [(path, CREATE)]);
        drop(watcher);
        assert_eq!(support::open_descriptors(), descriptors);
    });
}

#[test]
fn a_path_ignores_unlinked_entries_only_if_its_own_watch_asks_for_that() {
    let (plain, exclusive) = (FileEvents::MODIFY, FileEvents::MODIFY | FileEvents::EXCL_UNLINK);
    let directory = tempdir().unwrap();
    let (path, alias) = (directory.path(), &directory.path().join("alias"));
    std::os::unix::fs::symlink(".", alias).unwrap();
    let hears = |first, (second_path, second): (&Path, _)| {
        let mut watcher = watching(path, first);
        watcher.add(second_path, second).unwrap();
        let mut unlinked = File::create(path.join("file")).unwrap();
        fs::remove_file(path.join("file")).unwrap();
        unlinked.write_all(b"x").unwrap();
        changes(&mut watcher).iter().any(|change| change.watched() == path)
    };
    assert!(!hears(plain, (path, exclusive)));
    assert!(hears(exclusive, (path, plain)));
    assert!(hears(plain, (alias, exclusive)));
}
