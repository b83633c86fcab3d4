//! Waiting for a child and signalling it.

use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::time::Duration;

use sdev::process::{Change, Child, Command};
use sdev::signal::Signal;
use sdev::time::timeout;

use crate::support::{self, isolated, single_threaded};
use crate::{block_until_ended, shell, sleeper};

#[sdev::test]
async fn the_status_is_kept_once_collected() {
    let mut child = shell("read go; exit 42").stdin(Stdio::piped()).spawn().unwrap();
    assert_eq!(child.try_wait().unwrap(), None);
    let status = child.wait().await.unwrap();
    assert_eq!(status.code(), Some(42));
    assert_eq!(child.wait().await.unwrap(), status);
    assert_eq!(child.try_wait().unwrap(), Some(status));
    assert_eq!(child.next_change().await.unwrap(), Change::Ended(status));
}

#[test]
fn try_wait_needs_no_loop() {
    let mut child = shell("exit 5").spawn().unwrap();
    block_until_ended(child.id());
    assert_eq!(child.try_wait().unwrap().unwrap().code(), Some(5));
}

#[sdev::test]
async fn a_cancelled_wait_loses_nothing_and_any_signal_can_be_sent() {
    for signal in [Signal::USR2, Signal::KILL, Signal::realtime(3).unwrap()] {
        let mut child = sleeper().spawn().unwrap();
        assert!(timeout(Duration::from_millis(5), child.wait()).await.is_err());
        child.signal(signal).unwrap();
        assert_eq!(child.wait().await.unwrap().signal(), Some(signal.number()));
    }
}

#[sdev::test]
async fn an_end_that_came_in_time_is_no_timeout_although_the_thread_was_busy() {
    for has_waited_before in [false, true] {
        let mut child = sleeper().spawn().unwrap();
        if has_waited_before {
            assert!(timeout(Duration::from_millis(1), child.wait()).await.is_err());
        }
        child.kill().unwrap();
        block_until_ended(child.id());
        timeout(Duration::ZERO, child.wait()).await.unwrap().unwrap();
    }
}

#[sdev::test]
async fn signalling_a_child_that_was_collected_is_an_error() {
    let mut child = sleeper().spawn().unwrap();
    child.kill().unwrap();
    assert_eq!(child.wait().await.unwrap().signal(), Some(libc::SIGKILL));
    assert_eq!(child.signal(Signal::TERM).unwrap_err().raw_os_error(), Some(libc::ESRCH));
    assert_eq!(child.signal(Signal::KILL).unwrap_err().raw_os_error(), Some(libc::ESRCH));
}

#[sdev::test]
async fn killing_a_child_that_has_ended_does_nothing_as_in_std() {
    let mut child = shell("exit 3").spawn().unwrap();
    crate::block_until_ended(child.id());
    for _before_and_after_it_is_collected in 0..2 {
        child.kill().unwrap();
        assert_eq!(child.wait().await.unwrap().code(), Some(3));
    }
}

#[test]
fn stops_and_continuations_are_reported() {
    let watch = || {
        sdev::block_on(async {
            let mut child = sleeper().spawn().unwrap();
            for _ in 0..20 {
                child.signal(Signal::STOP).unwrap();
                assert_eq!(child.next_change().await.unwrap(), Change::Stopped(Signal::STOP));
                child.signal(Signal::CONT).unwrap();
                assert_eq!(child.next_change().await.unwrap(), Change::Continued);
            }
            child.kill().unwrap();
            let Change::Ended(status) = child.next_change().await.unwrap() else {
                panic!("the child was killed");
            };
            assert_eq!(status.signal(), Some(libc::SIGKILL));
        });
    };
    isolated(watch);
    single_threaded(watch);
}

#[test]
fn a_stop_is_reported_also_when_sigchld_is_ignored() {
    single_threaded(|| {
        support::ignore_signal(libc::SIGCHLD);
        let mut child = shell("sleep 0.05; kill -STOP $$").kill_on_drop(true).spawn().unwrap();
        assert_eq!(sdev::block_on(child.next_change()).unwrap(), Change::Stopped(Signal::STOP));
    });
}

#[sdev::test]
async fn wait_passes_over_a_stop() {
    let mut child = sleeper().spawn().unwrap();
    child.signal(Signal::STOP).unwrap();
    assert!(timeout(Duration::from_millis(30), child.wait()).await.is_err());
    child.kill().unwrap();
    assert_eq!(child.wait().await.unwrap().signal(), Some(libc::SIGKILL));
}

#[sdev::test]
async fn a_child_that_std_started_can_be_awaited() {
    let mut command = std::process::Command::new("sh");
    command.args(["-c", "echo adopted; exit 6"]).stdout(Stdio::piped());
    for collected_by_std in [false, true] {
        let mut started = command.spawn().unwrap();
        if collected_by_std {
            started.wait().unwrap();
        }
        let output = Child::from_std(started).unwrap().wait_with_output().await.unwrap();
        assert_eq!((output.status.code(), &*output.stdout), (Some(6), &b"adopted\n"[..]));
    }
}

#[test]
fn many_children_each_give_their_own_status_and_leave_nothing() {
    single_threaded(|| {
        let mut foreign = std::process::Command::new("false").spawn().unwrap();
        sdev::block_on(async {
            Command::new("true").status().await.unwrap();
            let before = support::open_descriptors();
            let all = (0..100).map(|code| shell(&format!("exit {code}")).status());
            let statuses = futures::future::try_join_all(all).await.unwrap();
            assert!(statuses.iter().map(|status| status.code().unwrap()).eq(0..100));
            assert_eq!(support::open_descriptors(), before);
        });
        assert_eq!(foreign.wait().unwrap().code(), Some(1));
        assert_eq!((support::children(), support::threads()), (0, 1));
    });
}
