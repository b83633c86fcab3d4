//! Signalling a child's process group.

use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use futures::AsyncReadExt;
use rustix::process::{Pid, setpgid};
use sdev::process::Child;
use sdev::signal::Signal;

use crate::sandboxes::{in_each_sandbox, in_sandboxes_with_waitid};
use crate::support::single_threaded;
use crate::{block_until_ended, shell, sleeper};

/// Returns once the leader has a child, which holds its standard output open.
async fn group_of_two(then: &str) -> Child {
    let mut command = shell(&format!("sleep 100 & echo; {then}"));
    let mut leader = command.process_group(0).stdout(Stdio::piped()).spawn().unwrap();
    leader.stdout.as_mut().unwrap().read_exact(&mut [0]).await.unwrap();
    leader
}

#[test]
fn the_whole_group_is_signalled_until_its_leader_is_reaped() {
    in_each_sandbox(|| {
        sdev::block_on(async {
            let mut leader = group_of_two("wait").await;
            leader.signal_group(Signal::KILL).unwrap();
            assert_eq!(leader.stdout.take().unwrap().read(&mut [0]).await.unwrap(), 0);
            assert_eq!(leader.wait().await.unwrap().signal(), Some(libc::SIGKILL));
            let error = leader.signal_group(Signal::KILL).unwrap_err();
            assert_eq!(error.raw_os_error(), Some(libc::ESRCH));
        });
    });
}

#[test]
fn what_a_leader_has_left_behind_is_signalled() {
    in_sandboxes_with_waitid(|| {
        sdev::block_on(async {
            let leader = group_of_two("exit 3").await;
            block_until_ended(leader.id());
            leader.signal_group(Signal::KILL).unwrap();
            assert_eq!(leader.wait_with_output().await.unwrap().status.code(), Some(3));
        });
    });
}

#[test]
fn a_child_that_leads_no_group_gives_an_error_and_nobody_is_signalled() {
    in_each_sandbox(|| {
        let mut leader = sleeper().process_group(0).spawn().unwrap();
        let member = sleeper().process_group(leader.id().cast_signed()).spawn().unwrap();
        for mut child in [sleeper().spawn().unwrap(), member] {
            let error = child.signal_group(Signal::KILL).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidInput);
            assert!(error.to_string().contains("leads none"), "{error}");
            child.signal(Signal::TERM).unwrap();
            assert_eq!(sdev::block_on(child.wait()).unwrap().signal(), Some(libc::SIGTERM));
        }
        assert_eq!(leader.try_wait().unwrap(), None);
    });
}

#[test]
fn a_group_that_this_process_has_joined_is_not_signalled() {
    single_threaded(|| {
        let leader = sleeper().process_group(0).spawn().unwrap();
        setpgid(None, Pid::from_raw(leader.id().cast_signed())).unwrap();
        let error = leader.signal_group(Signal::KILL).unwrap_err();
        assert!(error.to_string().contains("has joined it"), "{error}");
    });
}
