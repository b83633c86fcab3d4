//! A child that is signalled when its parent dies, and not before.

use std::io::{ErrorKind, Read};
use std::os::unix::process::{ExitStatusExt, parent_id};
use std::process::{ExitStatus, Stdio};
use std::thread;
use std::time::Duration;

use rustix::process::{Uid, WaitOptions, getpid, getuid, set_child_subreaper, wait};
use sdev::process::{Child, Command};
use sdev::signal::{Signal, Signals};

use crate::support::{self, fork, single_threaded};
use crate::{shell, sleeper};

fn start(signal: Signal) -> Child {
    sleeper().parent_death_signal(signal).spawn().unwrap()
}

fn die() {
    // SAFETY: `raise` takes only a number.
    unsafe { libc::raise(libc::SIGKILL) };
}

/// Runs `parent` in a process that must be killed, and tells how the child that it left has ended.
fn end_of_the_child_of(parent: impl FnOnce()) -> ExitStatus {
    set_child_subreaper(Some(getpid())).unwrap();
    let output = fork(parent).wait();
    assert_eq!(output.status.signal(), Some(libc::SIGKILL), "{output:?}");
    ExitStatus::from_raw(wait(WaitOptions::empty()).unwrap().unwrap().1.as_raw())
}

fn await_threads(count: usize) {
    while support::threads() != count {
        thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn the_child_gets_the_last_signal_asked_for_whatever_its_parent_does_with_that() {
    single_threaded(|| {
        let status = end_of_the_child_of(|| {
            support::ignore_signal(libc::SIGHUP);
            support::block(Signal::HUP);
            let mut command = sleeper();
            let _child =
                command.parent_death_signal(Signal::KILL).parent_death_signal(Signal::HUP).spawn();
            assert_eq!(support::threads(), 1);
            die();
        });
        assert_eq!(status.signal(), Some(libc::SIGHUP));
    });
}

#[test]
fn the_child_outlives_the_thread_or_the_blocking_job_that_started_it() {
    let on_a_thread = || thread::spawn(|| start(Signal::TERM)).join().unwrap();
    let in_a_job = || sdev::block_on(sdev::task::spawn_blocking(|| start(Signal::TERM))).unwrap();
    for start in [on_a_thread, in_a_job] {
        single_threaded(|| {
            let status = end_of_the_child_of(|| {
                let mut child = start();
                // The main thread, and the child's parent.
                await_threads(2);
                thread::sleep(Duration::from_millis(50));
                assert_eq!(child.try_wait().unwrap(), None);
                die();
            });
            assert_eq!(status.signal(), Some(libc::SIGTERM));
        });
    }
}

#[test]
fn the_child_ends_if_its_parent_dies_just_before_or_after_it_asks() {
    let kill_the_parent = || {
        let parent = parent_id();
        // SAFETY: `kill` takes only numbers.
        unsafe { libc::kill(parent.cast_signed(), libc::SIGKILL) };
        while parent_id() == parent {
            thread::yield_now();
        }
        Ok(())
    };
    // The second does nothing by default.
    for (signal, expected) in [(Signal::TERM, libc::SIGTERM), (Signal::WINCH, (128 + 28) << 8)] {
        for is_before in [true, false] {
            single_threaded(|| {
                let status = end_of_the_child_of(|| {
                    // Its handler would swallow the signal in the child.
                    let _listener = Signals::new([signal]).unwrap();
                    let mut command = sleeper();
                    if !is_before {
                        command.parent_death_signal(signal);
                    }
                    // SAFETY: the hook only makes system calls.
                    unsafe { command.pre_exec(kill_the_parent) };
                    command.parent_death_signal(signal).spawn().unwrap();
                });
                assert_eq!(status.into_raw(), expected);
            });
        }
    }
}

#[test]
fn a_change_of_user_before_the_program_starts_does_not_clear_the_signal() {
    single_threaded(|| {
        if !getuid().is_root() || fork(become_nobody).wait().status.code() != Some(0) {
            return support::skip("this user cannot become another");
        }
        let status = end_of_the_child_of(|| {
            let mut command = sleeper();
            // SAFETY: the hook makes one system call.
            unsafe { command.parent_death_signal(Signal::TERM).pre_exec(become_nobody) };
            let _child = command.spawn().unwrap();
            die();
        });
        assert_eq!(status.signal(), Some(libc::SIGTERM));
    });
}

fn become_nobody() -> std::io::Result<()> {
    Ok(rustix::thread::set_thread_uid(Uid::from_raw(65534))?)
}

#[test]
fn the_parent_thread_passes_on_the_callers_sandbox_and_ends_with_the_child() {
    single_threaded(|| {
        let caller = thread::spawn(|| {
            rustix::thread::set_no_new_privs(true).unwrap();
            let mut missing = Command::new("no-such-program");
            let error = missing.parent_death_signal(Signal::KILL).spawn().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::NotFound);
            assert_eq!(missing.as_std().get_program(), "no-such-program");

            let mut command = shell("grep NoNewPrivs /proc/self/status");
            command.parent_death_signal(Signal::KILL);
            for _ in 0..2 {
                assert_eq!(sdev::block_on(command.output()).unwrap().stdout, b"NoNewPrivs:\t1\n");
            }
        });
        caller.join().unwrap();
        await_threads(1);
    });
}

#[test]
fn without_a_thread_to_spare_there_is_an_error_and_no_child() {
    single_threaded(|| {
        let caller = thread::spawn(|| {
            for call in [libc::SYS_clone, libc::SYS_clone3] {
                support::fail_system_call(call, libc::EAGAIN);
            }
            let mut command = sleeper();
            let error = command.parent_death_signal(Signal::KILL).spawn().unwrap_err();
            assert!(error.to_string().starts_with("cannot start a thread"), "{error}");
            assert_eq!(command.as_std().get_program(), "sleep");
        });
        caller.join().unwrap();
        assert_eq!(support::children(), 0);
    });
}

#[test]
fn a_command_that_was_made_before_a_fork_works_after_it() {
    single_threaded(|| {
        let mut command = shell("echo ran");
        command.parent_death_signal(Signal::KILL).stdout(Stdio::piped());
        let copy = fork(|| {
            let (mut child, mut said) = (command.as_std_mut().spawn().unwrap(), String::new());
            child.stdout.take().unwrap().read_to_string(&mut said).unwrap();
            assert!(child.wait().unwrap().success() && said == "ran\n");
        });
        assert!(copy.wait().status.success());
    });
}

/// The fault sweep fails only the parent's calls.
#[test]
fn a_child_that_cannot_ask_for_the_signal_does_not_run() {
    for call in [libc::SYS_prctl, libc::SYS_rt_sigaction] {
        single_threaded(|| {
            let mut command = sleeper();
            let refuse = move || {
                support::fail_system_call(call, libc::EPERM);
                Ok(())
            };
            // SAFETY: the hook only makes system calls.
            unsafe { command.pre_exec(refuse) };
            let error = command.parent_death_signal(Signal::TERM).spawn().unwrap_err();
            assert_eq!(error.raw_os_error(), Some(libc::EPERM));
            assert_eq!(support::children(), 0);
        });
    }
}
