//! FIFOs, devices, and the files of /proc and /sys.

use std::io::ErrorKind;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use rustix::fs::{CWD, Mode};
use sdev::fs::{self, File};
use sdev::time::timeout;

use crate::fixtures::*;
use crate::support;

#[test]
fn a_fifo_and_a_silent_device_are_refused_and_nothing_piles_up() {
    support::single_threaded(|| {
        let (folder, regular) = file_with("x");
        let (fifo, terminal) = (folder.path().join("fifo"), Path::new("/dev/ptmx"));
        rustix::fs::mkfifoat(CWD, &fifo, Mode::RWXU).unwrap();
        let refused = |result: std::io::Result<()>, path| {
            assert!(expect_error(result, ErrorKind::Unsupported, path).contains("use sdev::"));
        };
        let descriptors = support::open_descriptors();
        as_main(timeout(Duration::from_secs(50), async {
            for _ in 0..200 {
                refused(File::open(&fifo).await.map(drop), &fifo);
                refused(fs::read(&fifo).await.map(drop), &fifo);
                refused(fs::read(terminal).await.map(drop), terminal);
            }
            assert!(support::threads() < 10);
            refused(fs::write(&fifo, "x").await, &fifo);
            refused(fs::copy(&fifo, &regular).await.map(drop), &fifo);
            refused(fs::copy(&regular, &fifo).await.map(drop), &fifo);
            refused(File::open(terminal).await.unwrap().read(&mut [0]).await.map(drop), terminal);
            expect_error(fs::read_dir(&fifo).await, ErrorKind::NotADirectory, &fifo);

            let pipe = File::from(OwnedFd::from(std::io::pipe().unwrap().0));
            for mut file in [pipe, File::from_std(std::fs::File::open(terminal).unwrap())] {
                assert_eq!(file.read(&mut [0]).await.unwrap_err().kind(), ErrorKind::Unsupported);
            }
        }))
        .unwrap();
        eventually("all closed", || support::open_descriptors() == descriptors);
    });
}

#[test]
fn devices_that_never_wait_work() {
    on_each_executor(async || {
        assert_eq!(fs::read("/dev/null").await.unwrap(), b"");
        fs::write("/dev/null", "x").await.unwrap();
        let mut bytes = [0; 64];
        File::open("/dev/urandom").await.unwrap().read_exact(&mut bytes).await.unwrap();
        assert_ne!(bytes, [0; 64]);
        let mut full = File::create("/dev/full").await.unwrap();
        expect_error(full.write(b"x").await, ErrorKind::StorageFull, Path::new("/dev/full"));
    });
}

#[test]
fn files_that_misstate_their_size_are_read_whole() {
    let folder = folder();
    for path in ["/proc/version", "/proc/filesystems", "/sys/devices/system/cpu/online"] {
        let content = std::fs::read(path).unwrap();
        assert_ne!(std::fs::metadata(path).unwrap().len(), content.len() as u64);
        sdev::block_on(async {
            for _ in 0..2 {
                assert_eq!(fs::read(path).await.unwrap(), content);
            }
            let mut bytes = Vec::new();
            File::open(path).await.unwrap().read_to_end(&mut bytes).await.unwrap();
            assert_eq!(bytes, content);
            let copy = folder.path().join(Path::new(path).file_name().unwrap());
            fs::copy(path, &copy).await.unwrap();
            assert_eq!(std::fs::read(&copy).unwrap(), content);
        });
    }
}

#[test]
fn each_write_to_a_file_of_the_kernel_is_a_command_of_its_own() {
    support::isolated(|| {
        as_main(async {
            let path = Path::new("/proc/self/oom_score_adj");
            let mut file = File::options().write(true).open(path).await.unwrap();
            expect_error(file.write(b"nonsense").await, ErrorKind::InvalidInput, path);
            file.write_all(b"999").await.unwrap();
            file.write_all(b"1000").await.unwrap();
            assert_eq!(std::fs::read_to_string(path).unwrap(), "1000\n");
        });
    });
}

#[test]
fn an_open_waits_for_a_lease_off_the_loop() {
    support::isolated(|| {
        let (_folder, path) = file_with("leased");
        support::ignore_signal(libc::SIGIO);
        let holder = std::fs::File::open(&path).unwrap();
        // SAFETY: it takes only numbers.
        if unsafe { libc::fcntl(holder.as_raw_fd(), libc::F_SETLEASE, libc::F_WRLCK) } != 0 {
            return support::skip("this file system has no leases");
        }
        sdev::block_on(async {
            let mut read = Box::pin(fs::read(&path));
            assert!(timeout(Duration::from_millis(50), &mut read).await.is_err());
            drop(holder);
            assert_eq!(read.await.unwrap(), b"leased");
        });
    });
}

#[test]
fn a_fifo_in_the_place_of_a_file_that_was_just_read_is_refused() {
    let (_folder, path) = file_with("regular");
    as_main(async {
        for _ in 0..3 {
            assert_eq!(fs::read(&path).await.unwrap(), b"regular");
        }
        std::fs::remove_file(&path).unwrap();
        expect_error(fs::read(&path).await, ErrorKind::NotFound, &path);
        std::fs::write(&path, "again").unwrap();
        assert_eq!(fs::read(&path).await.unwrap(), b"again");
        std::fs::remove_file(&path).unwrap();
        rustix::fs::mkfifoat(CWD, &path, Mode::RWXU).unwrap();
        expect_error(fs::read(&path).await, ErrorKind::Unsupported, &path);
    });
}

#[test]
fn a_silent_device_is_refused_also_after_a_clone_has_gone_back_to_std() {
    support::isolated(|| {
        let terminal = Path::new("/dev/ptmx");
        sdev::block_on(async {
            let mut file = File::open(terminal).await.unwrap();
            // This takes `O_NONBLOCK` off both.
            drop(file.try_clone().await.unwrap().into_std().await);
            let read = timeout(Duration::from_secs(10), file.read(&mut [0])).await.unwrap();
            expect_error(read, ErrorKind::Unsupported, terminal);
        });
    });
}

#[test]
fn a_write_that_a_device_never_takes_does_not_hold_up_the_shutdown() {
    support::isolated(|| {
        // The pool's thread keeps the file.
        support::skip_leak_check();
        let main = async {
            let mut terminal = File::options().write(true).open("/dev/ptmx").await.unwrap();
            let lines = b"line\n".repeat(1_000_000);
            assert!(timeout(Duration::from_millis(300), terminal.write_all(&lines)).await.is_err());
        };
        let (start, deadline) = (std::time::Instant::now(), Duration::from_secs(10));
        sdev::runtime::Builder::new().exit_deadline(deadline).run(main).unwrap();
        assert!(start.elapsed() < deadline);
    });
}
