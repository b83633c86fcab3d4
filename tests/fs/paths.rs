//! The functions that take paths.

use std::error::Error;
use std::fs::Permissions;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use futures::AsyncWriteExt;
use sdev::fs::{self, DirBuilder, DirEntry, File, OpenOptions, ReadDir};

use crate::fixtures::*;

#[test]
fn each_function_does_what_its_namesake_does() {
    on_each_executor(async || {
        let folder = folder();
        let at = |name: &str| folder.path().join(name);
        fs::create_dir_all(at("a/b")).await.unwrap();
        fs::create_dir(at("c")).await.unwrap();
        fs::write(at("a/b/file"), "text").await.unwrap();
        fs::set_permissions(at("a/b/file"), Permissions::from_mode(0o640)).await.unwrap();
        fs::symlink("a/b/file", at("soft")).await.unwrap();
        fs::hard_link(at("a/b/file"), at("hard")).await.unwrap();
        assert_eq!(fs::read_link(at("soft")).await.unwrap(), Path::new("a/b/file"));
        assert_eq!(
            fs::canonicalize(at("soft")).await.unwrap(),
            at("a/b/file").canonicalize().unwrap()
        );
        assert_eq!(fs::metadata(at("soft")).await.unwrap().nlink(), 2);
        assert!(fs::symlink_metadata(at("soft")).await.unwrap().is_symlink());

        fs::write(at("copy"), "something longer").await.unwrap();
        assert_eq!(fs::copy(at("soft"), at("copy")).await.unwrap(), 4);
        fs::rename(at("copy"), at("moved")).await.unwrap();
        assert_eq!(fs::read_to_string(at("moved")).await.unwrap(), "text");
        assert_eq!(at("moved").metadata().unwrap().mode() & 0o777, 0o640);

        assert!(fs::try_exists(at("soft")).await.unwrap());
        fs::remove_dir_all(at("a")).await.unwrap();
        assert!(!fs::try_exists(at("soft")).await.unwrap());
        fs::remove_dir(at("c")).await.unwrap();
        fs::remove_file(at("hard")).await.unwrap();
        assert_eq!(names_in(folder.path()), ["moved", "soft"]);
    });
}

#[test]
fn times_and_permissions_are_set_after_earlier_writes() {
    on_each_executor(async || {
        let (_folder, path) = file_with("");
        let then = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000);
        let mut file = File::create(&path).await.unwrap();
        file.write_all(b"abc").await.unwrap();
        file.set_modified(then).await.unwrap();
        file.set_permissions(Permissions::from_mode(0o600)).await.unwrap();
        let metadata = path.metadata().unwrap();
        assert_eq!((metadata.len(), metadata.modified().unwrap()), (3, then));
        assert_eq!(metadata.mode() & 0o777, 0o600);
    });
}

#[sdev::test]
async fn errors_name_the_path_and_keep_the_cause() {
    let (folder, file) = file_with([0xff]);
    let missing = &folder.path().join("missing/name");
    let results = [
        fs::read(missing).await.map(drop),
        fs::read_to_string(missing).await.map(drop),
        fs::write(missing, "").await,
        fs::replace(missing, "").await,
        fs::copy(missing, &file).await.map(drop),
        fs::copy(&file, missing).await.map(drop),
        fs::metadata(missing).await.map(drop),
        fs::symlink_metadata(missing).await.map(drop),
        fs::canonicalize(missing).await.map(drop),
        fs::read_link(missing).await.map(drop),
        fs::read_dir(missing).await.map(drop),
        fs::create_dir(missing).await,
        fs::remove_dir(missing).await,
        fs::remove_dir_all(missing).await,
        fs::remove_file(missing).await,
        fs::rename(&file, missing).await,
        fs::hard_link(&file, missing).await,
        fs::symlink(&file, missing).await,
        fs::set_permissions(missing, Permissions::from_mode(0o600)).await,
        File::open(missing).await.map(drop),
        File::create(missing).await.map(drop),
    ];
    for result in results {
        let causes =
            std::iter::successors(result.as_ref().unwrap_err().source(), |&it| it.source());
        let cause = causes.last().unwrap().downcast_ref::<io::Error>().unwrap();
        assert_eq!(cause.raw_os_error(), Some(libc::ENOENT));
        expect_error(result, ErrorKind::NotFound, missing);
    }
    expect_error(fs::read_to_string(&file).await, ErrorKind::InvalidData, &file);
    expect_error(fs::read(folder.path()).await, ErrorKind::IsADirectory, folder.path());
    expect_error(fs::try_exists(file.join("x")).await, ErrorKind::NotADirectory, &file);
    expect_error(File::create_new(&file).await, ErrorKind::AlreadyExists, &file);
    expect_error(OpenOptions::new().open(&file).await, ErrorKind::InvalidInput, &file);
    expect_error(fs::read("a\0b").await, ErrorKind::InvalidInput, Path::new("a\\0b"));
    expect_error(fs::metadata("").await, ErrorKind::NotFound, Path::new("\"\""));
}

#[sdev::test]
async fn a_copy_onto_itself_is_refused_and_harms_nothing() {
    let (folder, path) = file_with("precious");
    let link = folder.path().join("link");
    std::fs::hard_link(&path, &link).unwrap();
    expect_error(fs::copy(&path, &link).await, ErrorKind::InvalidInput, &link);
    expect_error(fs::copy(folder.path(), &path).await, ErrorKind::InvalidInput, &path);
    assert_eq!(std::fs::read(&path).unwrap(), b"precious");
}

#[sdev::test]
async fn custom_flags_reach_the_kernel() {
    let (folder, path) = file_with("");
    let link = folder.path().join("link");
    std::os::unix::fs::symlink(&path, &link).unwrap();
    let error = File::options().read(true).custom_flags(libc::O_NOFOLLOW).open(&link).await;
    assert!(error.unwrap_err().to_string().ends_with("(os error 40)"));
    let mut options = std::fs::File::options();
    std::os::unix::fs::OpenOptionsExt::custom_flags(options.read(true), libc::O_NOFOLLOW);
    assert!(OpenOptions::from(options).open(&link).await.is_err());
}

/// It is enough that this compiles.
#[allow(dead_code)]
fn types_and_futures_can_go_to_other_threads(file: File, mut entries: ReadDir, entry: DirEntry) {
    fn shared<T: Send + Sync + Unpin>() {}
    fn send(_: impl Send) {}
    shared::<(File, OpenOptions, DirBuilder, ReadDir, DirEntry)>();
    send((fs::read(""), fs::read_to_string(""), fs::write("", ""), fs::replace("", "")));
    send((fs::copy("", ""), fs::rename("", ""), fs::hard_link("", ""), fs::symlink("", "")));
    send((fs::metadata(""), fs::symlink_metadata(""), fs::try_exists(""), fs::canonicalize("")));
    send((fs::read_link(""), fs::read_dir(""), fs::create_dir(""), fs::create_dir_all("")));
    send((fs::remove_dir(""), fs::remove_dir_all(""), fs::remove_file("")));
    send((File::open(""), File::create(""), File::create_new("")));
    send((
        fs::set_permissions("", Permissions::from_mode(0o600)),
        file.set_permissions(Permissions::from_mode(0o600)),
    ));
    send((file.sync_all(), file.sync_data(), file.set_len(0), file.metadata(), file.try_clone()));
    send(file.set_modified(SystemTime::now()));
    send((file.into_std(), entries.next_entry(), entry.metadata(), entry.file_type()));
}
