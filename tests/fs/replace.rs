//! `replace` is atomic and durable, and keeps who may read the file.

use std::fs::Permissions;
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;
use std::process::Command;

use futures::FutureExt;
use rustix::fs::{XattrFlags, getxattr, setxattr};
use sdev::fs;

use crate::fixtures::*;
use crate::support;

/// Not `nobody`, who may be running the tests: a file given to its owner has not changed hands.
const OTHER_USER: u32 = 54321;

fn replace(path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> std::io::Result<()> {
    sdev::block_on(fs::replace(path, content))
}

#[test]
fn a_failure_leaves_the_old_content_and_no_litter() {
    use libc::*;
    // Without `linkat` the new file has a name from the start.
    for refused in [None, Some(SYS_linkat)] {
        for failing in [SYS_fsync, SYS_fchmod, SYS_renameat] {
            support::isolated(|| {
                let (folder, path) = file_with("old");
                refused.into_iter().for_each(|call| support::fail_system_call(call, EPERM));
                support::fail_system_call(failing, ENOSPC);
                expect_error(replace(&path, "new"), ErrorKind::StorageFull, &path);
                limit_file_size(Some(50_000));
                expect_error(replace(&path, pattern(100_000)), ErrorKind::FileTooLarge, &path);
                assert_eq!(std::fs::read(&path).unwrap(), b"old");
                assert_eq!(names_in(folder.path()), ["file"]);
            });
        }
    }
}

#[test]
fn the_mode_and_the_owner_stay() {
    let (_folder, path) = file_with("old");
    if chown(&path, Some(OTHER_USER), Some(OTHER_USER)).is_err() {
        return support::skip("it cannot give a file away");
    }
    for mode in [0o600, 0o444, 0o6755] {
        std::fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        replace(&path, "new").unwrap();
        let now = path.metadata().unwrap();
        assert_eq!((now.mode() & 0o7777, now.uid(), now.gid()), (mode, OTHER_USER, OTHER_USER));
    }
}

#[test]
fn an_owner_that_cannot_be_kept_is_an_error() {
    support::isolated(|| {
        let (_folder, path) = file_with("old");
        if chown(&path, Some(OTHER_USER), None).is_err() {
            return support::skip("it cannot give a file away");
        }
        support::fail_system_call(libc::SYS_fchown, libc::EPERM);
        let text = expect_error(replace(&path, "newer"), ErrorKind::PermissionDenied, &path);
        assert!(text.contains("keep its owner"), "{text}");
        assert_eq!(std::fs::read(&path).unwrap(), b"old");
    });
}

/// An ACL by which `user` may read too.
fn acl_for(user: u32) -> Vec<u8> {
    let entries = [(1_u16, 6_u16, !0), (2, 4, user), (4, 4, !0), (0x10, 4, !0), (0x20, 0, !0)];
    let bytes = entries.map(|(tag, rights, id)| {
        [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
    });
    [2_u32.to_le_bytes().into(), bytes.concat()].concat()
}

#[test]
fn the_acl_and_attributes_stay_and_the_folders_acl_is_not_added() {
    const ACL: &str = "system.posix_acl_access";
    let (folder, path) = file_with("old");
    let set = |path: &Path, name, value: &[u8]| setxattr(path, name, value, XattrFlags::empty());
    let get = |name| {
        let mut value = [0; 100];
        getxattr(&path, name, &mut value).map(|length| value[..length].to_vec()).ok()
    };
    let default = set(folder.path(), "system.posix_acl_default", &acl_for(OTHER_USER));
    if default.and(set(&path, "user.origin", b"test")).is_err() {
        return support::skip("this file system has no ACLs or attributes");
    }
    replace(&path, "new").unwrap();
    assert_eq!((get(ACL), get("user.origin")), (None, Some(b"test".into())));
    set(&path, ACL, &acl_for(1)).unwrap();
    replace(&path, "newer").unwrap();
    assert_eq!(get(ACL), Some(acl_for(1)));
}

#[test]
fn readers_and_rivals_see_one_whole_content() {
    let (folder, path) = file_with([0; 100_000]);
    sdev::block_on(async {
        let rivals =
            futures::future::try_join_all((1..9).map(|it| fs::replace(&path, vec![it; 100_000])));
        let mut rivals = Box::pin(rivals);
        loop {
            let done = futures::poll!(&mut rivals).map(Result::unwrap).is_ready();
            let content = fs::read(&path).await.unwrap();
            assert!(content == vec![content[0]; 100_000]);
            if done {
                break assert_ne!(content[0], 0);
            }
        }
    });
    assert_eq!(names_in(folder.path()), ["file"]);
}

#[test]
fn links_are_followed_and_stay() {
    let (folder, path) = file_with("old");
    let at = |name: &str| folder.path().join(name);
    std::fs::create_dir(at("links")).unwrap();
    for (target, link) in
        [("../file", "links/one"), ("links/one", "two"), ("new", "dangling"), ("loop", "loop")]
    {
        symlink(target, at(link)).unwrap();
    }
    replace(at("two"), "through two").unwrap();
    replace(at("dangling"), "created").unwrap();
    assert_eq!(std::fs::read(&path).unwrap(), b"through two");
    assert_eq!(std::fs::read(at("new")).unwrap(), b"created");
    assert!(at("two").is_symlink() && at("links/one").is_symlink() && at("dangling").is_symlink());
    assert!(replace(at("loop"), "").unwrap_err().to_string().ends_with("(os error 40)"));
}

#[test]
fn only_a_regular_file_is_replaced() {
    let folder = folder();
    let at = |name: &str| folder.path().join(name);
    rustix::fs::mkfifoat(rustix::fs::CWD, at("fifo"), rustix::fs::Mode::RWXU).unwrap();
    for path in [at("fifo"), at("."), at("missing/"), at("missing/.")] {
        expect_error(replace(&path, ""), ErrorKind::InvalidInput, &path);
    }
    let longest = "n".repeat(255);
    replace(at(&longest), "").unwrap();
    assert_eq!(names_in(folder.path()), ["fifo", &longest]);
}

#[test]
fn a_cancelled_call_leaves_no_litter_when_main_returns() {
    let (folder, path) = file_with("old");
    as_main(async { drop(fs::replace(&path, pattern(3_000_000)).now_or_never()) });
    assert!([3, 3_000_000].contains(&path.metadata().unwrap().len()));
    assert_eq!(names_in(folder.path()), ["file"]);
}

#[test]
fn it_is_private_from_the_start_and_syncs_the_file_and_then_the_folder() {
    const TRACED: &str = "SDEV_TEST_REPLACE";
    if let Some(path) = std::env::var_os(TRACED) {
        support::skip_leak_check();
        return replace(path, "new").unwrap();
    }
    let (folder, path) = file_with("old");
    let log = folder.path().join("log");
    let traced = Command::new("strace")
        .args(["-f", "-y", "-e", "trace=openat,fsync,renameat,renameat2", "-o"])
        .args([&log, &std::env::current_exe().unwrap()])
        .args([std::thread::current().name().unwrap(), "--exact"])
        .env(TRACED, &path)
        .output();
    if !traced.is_ok_and(|output| output.status.success()) {
        return support::skip("strace is missing, or cannot trace");
    }
    let log = std::fs::read_to_string(log).unwrap();
    let folder = folder.path().canonicalize().unwrap();
    let mut lines = log.lines().filter(|line| line.contains(folder.to_str().unwrap()));
    let synced_folder = format!("<{}>", folder.display());
    for words in [
        ["openat(", ", 0600"],
        ["fsync(", ""],
        ["renameat", "\"file\""],
        ["fsync(", &synced_folder],
    ] {
        assert!(
            lines.any(|line| words.iter().all(|word| line.contains(word))),
            "{words:?}:\n{log}"
        );
    }
}
