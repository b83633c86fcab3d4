//! The shared helpers fail when they should: every other test relies on that.

#[path = "../support/mod.rs"]
mod support;

use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitCode;
use std::time::Duration;

use rustix::process::{Signal, kill_process};
use support::{fork, isolated, single_threaded};

#[test]
#[should_panic(expected = "exit status: 101")]
fn a_panic_in_the_other_process_fails_the_test() {
    // The harness of the second process would take a panic for the expected one.
    isolated(|| std::process::exit(fork::<()>(|| panic!()).wait().status.code().unwrap()));
}

#[test]
#[should_panic(expected = "exited early")]
fn an_early_exit_fails_the_test() {
    isolated(|| std::process::exit(0));
}

#[test]
#[should_panic(expected = "SIGKILL")]
fn a_hang_fails_the_test() {
    let hang = || std::thread::sleep(Duration::from_secs(60));
    support::isolated_within(Duration::from_millis(50), hang);
}

#[test]
fn a_forked_process_tells_how_it_ended() {
    isolated(|| {
        assert_eq!(fork(|| ExitCode::from(7)).wait().status.code(), Some(7));
        let sleeper = fork(|| {
            println!("asleep");
            std::thread::sleep(Duration::from_secs(60));
        });
        sleeper.wait_for_output("asleep");
        assert_eq!((support::children(), support::zombies()), (1, 0));
        kill_process(sleeper.pid(), Signal::TERM).unwrap();
        while support::zombies() == 0 {
            std::thread::yield_now();
        }
        assert_eq!(sleeper.wait().status.signal(), Some(libc::SIGTERM));
    });
}

#[test]
fn exactly_the_spare_descriptors_can_be_opened() {
    for spare in [0, 3] {
        single_threaded(|| {
            assert_eq!(support::threads(), 1);
            let before = support::open_descriptors();
            let limit = support::spare_descriptors(spare);
            let files: Vec<_> = (0..9).flat_map(|_| File::open("/dev/null")).collect();
            drop(limit);
            assert_eq!(files.len(), spare);
            assert_eq!(support::open_descriptors(), before + spare);
        });
    }
}

#[test]
fn a_filtered_system_call_fails_with_the_chosen_errno() {
    isolated(|| {
        support::fail_system_call(libc::SYS_pipe2, libc::ENOSPC);
        let error = std::io::pipe().unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
    });
}

#[test]
fn only_the_calling_threads_records_are_captured() {
    let logs = support::capture_logs();
    log::warn!("ours");
    std::thread::spawn(|| log::warn!("theirs")).join().unwrap();
    assert_eq!(logs.records(), [(log::Level::Warn, "ours".to_owned())]);
}
