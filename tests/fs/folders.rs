//! Creating and listing folders.

use std::collections::BTreeSet;
use std::os::unix::fs::{MetadataExt, symlink};

use futures::{FutureExt, TryStreamExt};
use sdev::fs::{self, DirBuilder};

use crate::cache::can_read_cache;
use crate::fixtures::*;
use crate::support;

/// Links are much quicker to make than files.
fn folder_of(count: usize) -> tempfile::TempDir {
    let (folder, file) = file_with("abc");
    for number in 1..count {
        std::fs::hard_link(&file, folder.path().join(number.to_string())).unwrap();
    }
    folder
}

#[test]
fn every_entry_comes_once_however_often_the_wait_is_cancelled() {
    for count in [1, 511, 512, 513, 1500] {
        let folder = folder_of(count);
        let mut entries = sdev::block_on(fs::read_dir(folder.path())).unwrap();
        let mut names = BTreeSet::new();
        loop {
            match entries.next_entry().now_or_never().map(Result::unwrap) {
                Some(Some(entry)) => assert!(names.insert(entry.file_name())),
                Some(None) => break,
                None => std::thread::yield_now(),
            }
        }
        assert_eq!(names.len(), count);
        assert!(sdev::block_on(entries.next_entry()).unwrap().is_none());
    }
}

#[test]
fn an_entry_tells_of_the_link_itself_and_of_now() {
    for choice in ["0", "1"] {
        support::isolated(|| {
            support::set_env("SDEV_CACHED_READS", Some(choice));
            let folder = folder();
            let (old, new) = (folder.path().join("old"), folder.path().join("new"));
            sdev::block_on(async {
                DirBuilder::new().mode(0o700).create(&old).await.unwrap();
                assert_eq!(old.metadata().unwrap().mode() & 0o777, 0o700);
                symlink("nowhere", old.join("link")).unwrap();
                let entries: Vec<_> =
                    fs::read_dir(&old).await.unwrap().try_collect().await.unwrap();
                let [entry] = &entries[..] else { panic!("{entries:?}") };
                assert_eq!(entry.path(), old.join("link"));
                assert!(entry.file_type().await.unwrap().is_symlink());
                std::fs::rename(&old, &new).unwrap();
                let metadata = entry.metadata().await.unwrap();
                assert!(metadata.is_symlink() && metadata.ino() == entry.ino());
                std::fs::remove_file(new.join("link")).unwrap();
                expect_error(entry.metadata().await, std::io::ErrorKind::NotFound, &entry.path());
            });
        });
    }
}

#[test]
fn listing_and_inspecting_cached_files_needs_few_hand_overs() {
    const COUNT: usize = 20_000;
    let folder = folder_of(COUNT);
    if !can_read_cache(folder.path()) {
        return;
    }
    let on_std = || {
        let sizes = std::fs::read_dir(folder.path()).unwrap().map(|it| it.unwrap().metadata());
        assert_eq!(sizes.map(|it| it.unwrap().len()).sum::<u64>(), 3 * COUNT as u64);
    };
    let on_sdev = || {
        sdev::block_on(async {
            let (mut entries, mut total) = (fs::read_dir(folder.path()).await.unwrap(), 0);
            while let Some(entry) = entries.next_entry().await.unwrap() {
                total += entry.metadata().await.unwrap().len();
            }
            assert_eq!(total, 3 * COUNT as u64);
        });
    };
    on_std();
    let before = support::context_switches();
    on_sdev();
    let waits = support::context_switches() - before;
    assert!(waits < COUNT as u64 / 50, "the loop slept {waits} times");
}

#[test]
fn a_listing_that_is_dropped_half_way_is_closed() {
    support::isolated(|| {
        let folder = folder_of(600);
        let descriptors = support::open_descriptors();
        drop(futures::executor::block_on(fs::read_dir(folder.path())).unwrap());
        eventually("all closed", || support::open_descriptors() == descriptors);
    });
}
