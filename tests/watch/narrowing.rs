//! Events that are no longer wanted take no room in the kernel's queue.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Context;

use sdev::watch::{FileEvents, Watcher};
use tempfile::{TempDir, tempdir};

use crate::{CREATE, changes, create, heard, watching};

const DELETE: FileEvents = FileEvents::DELETE;

fn queue_limit() -> usize {
    fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap().trim().parse().unwrap()
}

/// A directory that holds a file, and another path to that directory.
fn surroundings() -> (TempDir, PathBuf, PathBuf) {
    let root = tempdir().unwrap();
    let (directory, alias) = (root.path().join("directory"), root.path().join("alias"));
    fs::create_dir(&directory).unwrap();
    symlink(&directory, &alias).unwrap();
    create(&directory, "file");
    (root, directory, alias)
}

/// Opens and closes the file more often than the queue holds, and then deletes it.
#[track_caller]
fn expect_only_the_deletion(watcher: &mut Watcher, directory: &Path, watched: &Path) {
    let file = directory.join("file");
    (0..=queue_limit() / 2).for_each(|_| drop(File::open(&file).unwrap()));
    fs::remove_file(file).unwrap();
    assert_eq!(heard(watcher), [(watched.join("file"), DELETE)]);
}

#[test]
fn a_watch_is_replaced_by_a_narrower_one() {
    let (_root, directory, _) = surroundings();
    let mut watcher = watching(&directory, FileEvents::ALL);
    watcher.add(&directory, DELETE).unwrap();
    expect_only_the_deletion(&mut watcher, &directory, &directory);
}

#[test]
fn the_wider_of_two_paths_to_an_inode_is_removed() {
    let (_root, directory, alias) = surroundings();
    let mut watcher = watching(&alias, FileEvents::ALL);
    watcher.add(&directory, DELETE).unwrap();
    assert!(watcher.remove(&alias));
    expect_only_the_deletion(&mut watcher, &directory, &directory);
}

#[test]
fn the_wider_of_two_paths_ends_after_its_one_change() {
    let (_root, directory, alias) = surroundings();
    let mut watcher = watching(&alias, FileEvents::ALL | FileEvents::ONESHOT);
    watcher.add(&directory, DELETE).unwrap();
    create(&directory, "other");
    assert_eq!(heard(&mut watcher), [(alias.join("other"), CREATE)]);
    expect_only_the_deletion(&mut watcher, &directory, &directory);
}

#[test]
fn the_wider_path_has_come_to_name_another_watched_file_which_keeps_its_mask() {
    let (_root, directory, alias) = surroundings();
    let other = tempdir().unwrap();
    let mut watcher = watching(&alias, FileEvents::ALL);
    watcher.add(&directory, DELETE).unwrap();
    watcher.add(&other, CREATE).unwrap();
    fs::remove_file(&alias).and_then(|()| symlink(&other, &alias)).unwrap();
    assert!(watcher.remove(&alias));
    expect_only_the_deletion(&mut watcher, &directory, &directory);
    let created = create(&other, "new");
    assert_eq!(heard(&mut watcher), [(created, CREATE)]);
}

#[test]
fn a_watch_that_no_path_leads_to_any_more_still_gives_only_what_is_wanted() {
    let (root, directory, alias) = surroundings();
    let mut watcher = watching(&alias, FileEvents::ALL);
    watcher.add(&directory, DELETE).unwrap();
    let moved = root.path().join("moved");
    fs::rename(&directory, &moved).and_then(|()| fs::create_dir(&directory)).unwrap();
    assert!(watcher.remove(&alias));
    for place in [&directory, &moved] {
        fs::remove_file(create(place, "new")).unwrap();
    }
    assert_eq!(heard(&mut watcher), [(directory.join("new"), DELETE)]);
}

#[test]
fn more_removals_than_the_queue_holds_lose_no_change_and_no_wake() {
    let (directory, other) = (tempdir().unwrap(), tempdir().unwrap());
    let mut watcher = watching(&directory, CREATE);
    let woken = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&woken);
    let waker = waker_fn::waker_fn(move || flag.store(true, SeqCst));
    let paths = sdev::block_on(async {
        assert!(watcher.poll_recv(&mut Context::from_waker(&waker)).is_pending());
        let before = create(&directory, "before");
        for _ in 0..=queue_limit() {
            watcher.add(&other, CREATE).unwrap();
            assert!(watcher.remove(&other));
        }
        assert!(woken.load(SeqCst));
        [before, create(&directory, "after")]
    });
    assert_eq!(heard(&mut watcher), paths.map(|path| (path, CREATE)));
}

#[test]
fn thousands_of_paths_to_one_inode_come_and_go_with_changes_unread() {
    let (root, directory, _) = surroundings();
    let aliases: Vec<_> = (0..3000).map(|number| root.path().join(number.to_string())).collect();
    let mut watcher = watching(&directory, CREATE);
    for alias in &aliases {
        symlink(&directory, alias).and_then(|()| watcher.add(alias, CREATE)).unwrap();
    }
    let [first, second] = ["a", "b"].map(|name| create(&directory, name));
    assert_eq!(sdev::block_on(watcher.recv()).unwrap().path(), first);
    aliases.iter().for_each(|alias| assert!(watcher.remove(alias)));
    watcher.add(&aliases[0], CREATE).unwrap();
    let third = create(&directory, "c");
    let paths: Vec<_> = changes(&mut watcher).iter().map(|it| it.path().to_owned()).collect();
    assert_eq!(paths, [second, third, aliases[0].join("c")]);
}
