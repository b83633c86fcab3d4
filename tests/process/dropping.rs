//! A dropped child is reaped without being asked for.

use std::process::Stdio;
use std::thread;
use std::time::Duration;

use sdev::process::{Child, ChildStdin, Command};
use sdev::signal::Signal;
use sdev::time::sleep;
use sdev::{Priority, task};

use crate::support::{self, fork, isolated, single_threaded};
use crate::{block_until_ended, shell, sleeper};

/// A child that runs until the pipe is dropped.
pub fn held_child() -> (Child, ChildStdin) {
    let mut child = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
    let hold = child.stdin.take().unwrap();
    (child, hold)
}

pub async fn all_reaped() {
    while support::children() > 0 {
        sleep(Duration::from_millis(5)).await;
    }
}

#[test]
fn a_dropped_child_runs_on_and_is_reaped_when_it_ends() {
    single_threaded(|| {
        sdev::block_on(async {
            sleep(Duration::from_millis(1)).await;
            let before = support::open_descriptors();
            let (child, hold) = held_child();
            drop(child);
            sleep(Duration::from_millis(30)).await;
            assert_eq!((support::children(), support::zombies()), (1, 0));
            drop(hold);
            all_reaped().await;
            assert_eq!((support::open_descriptors(), support::threads()), (before, 1));
        });
    });
}

#[test]
fn kill_on_drop_kills_and_reaps() {
    isolated(|| {
        sdev::block_on(async {
            drop(sleeper().spawn().unwrap());
            let cancelled = sdev::time::timeout(Duration::from_millis(5), sleeper().output());
            assert!(cancelled.await.is_err());
            all_reaped().await;
        });
    });
}

#[test]
fn a_child_that_has_ended_is_reaped_by_the_drop() {
    isolated(|| {
        let child = shell("exit").spawn().unwrap();
        block_until_ended(child.id());
        drop(child);
        assert_eq!(support::children(), 0);
    });
}

#[test]
fn a_child_dropped_on_a_thread_without_a_loop_is_reaped() {
    isolated(|| {
        sdev::block_on(async {
            let (child, hold) = held_child();
            thread::spawn(|| drop(child)).join().unwrap();
            drop(hold);
            all_reaped().await;
        });
    });
}

#[test]
fn a_child_dropped_before_the_loop_runs_is_reaped() {
    isolated(|| {
        let (child, hold) = held_child();
        drop(child);
        drop(hold);
        sdev::block_on(all_reaped());
    });
}

#[test]
fn a_child_that_outlives_its_loop_is_reaped_by_another() {
    isolated(|| {
        sdev::block_on(async {
            let elsewhere = || sdev::block_on(async { held_child().1 });
            drop(thread::spawn(elsewhere).join().unwrap());
            all_reaped().await;
        });
    });
}

#[test]
fn urgent_work_does_not_hold_up_the_reaping() {
    isolated(|| {
        let busy = task::Builder::new().priority(Priority::new(i64::MIN)).spawn(async {
            drop(sleeper().spawn().unwrap());
            while support::children() > 0 {
                task::yield_now().await;
            }
        });
        sdev::block_on(busy).unwrap();
    });
}

#[test]
fn a_forked_copy_does_not_kill_the_child() {
    single_threaded(|| {
        let mut child = Some(sleeper().spawn().unwrap());
        let copy = fork(|| {
            let mut child = child.take().unwrap();
            let waited = sdev::block_on(child.wait()).map(drop);
            for refused in [waited, child.kill(), child.signal(Signal::TERM)] {
                assert_eq!(refused.unwrap_err().raw_os_error(), Some(libc::ECHILD));
            }
        });
        let output = copy.wait();
        assert!(output.status.success(), "{output:?}");
        thread::sleep(Duration::from_millis(50));
        assert_eq!(child.unwrap().try_wait().unwrap(), None);
    });
}
