//! Children in a process that is short of something, or whose children others interfere with.

use std::io::Error;
use std::process::Stdio;
use std::time::{Duration, Instant};

use rustix::process::{PTracer, Pid, WaitOptions, set_ptracer, waitpid};
use sdev::process::Command;
use sdev::signal::Signal;

use crate::support::{self, fork, single_threaded};
use crate::{block_until_ended, shell, sleeper};

#[track_caller]
fn assert_lost(error: &Error) {
    assert!(error.to_string().contains("exit status was lost"), "{error}");
}

#[test]
fn an_ignored_sigchld_gives_the_true_status_or_says_that_it_is_lost() {
    single_threaded(|| {
        support::ignore_signal(libc::SIGCHLD);
        for _ in 0..100 {
            let mut child = shell("exit 42").spawn().unwrap();
            match sdev::block_on(child.wait()) {
                Ok(status) => assert_eq!(status.code(), Some(42)),
                Err(error) => assert_lost(&error),
            }
            assert!(child.signal(Signal::TERM).is_err());
        }
    });
}

#[test]
fn a_kernel_that_keeps_no_exit_record_gives_an_error_each_time() {
    single_threaded(|| {
        let mut child = shell("read go; exit 42").stdin(Stdio::piped()).spawn().unwrap();
        support::ignore_signal(libc::SIGCHLD);
        support::fail_system_call(libc::SYS_ioctl, libc::ENOTTY);
        assert_lost(&sdev::block_on(child.wait()).unwrap_err());
        assert_lost(&sdev::block_on(child.wait()).unwrap_err());
        assert_lost(&child.try_wait().unwrap_err());
    });
}

#[test]
fn a_child_that_someone_else_reaped_is_never_signalled() {
    single_threaded(|| {
        let mut child = shell("exit 9").spawn().unwrap();
        waitpid(None, WaitOptions::empty()).unwrap();
        assert_eq!(child.signal(Signal::TERM).unwrap_err().raw_os_error(), Some(libc::ESRCH));
        match sdev::block_on(child.wait()) {
            Ok(status) => assert_eq!(status.code(), Some(9)),
            Err(error) => assert_lost(&error),
        }
    });
}

#[test]
fn an_exit_that_a_tracer_holds_is_awaited_without_spinning() {
    const HELD: Duration = Duration::from_millis(200);
    single_threaded(|| {
        let mut command = shell("read go; exit 42");
        // Where there is no Yama to ask, the call fails and tracing is allowed anyway.
        let allow_tracing = || set_ptracer(PTracer::Any).or(Ok(()));
        // SAFETY: the hook makes one system call.
        unsafe { command.pre_exec(allow_tracing) };
        let mut child = command.stdin(Stdio::piped()).spawn().unwrap();
        let pid = child.id();
        let mut stdin = child.stdin.take();
        let tracer = fork(|| {
            stdin = None;
            // SAFETY: seizing takes no pointers.
            let seized = unsafe { libc::ptrace(libc::PTRACE_SEIZE, pid, 0_usize, 0_usize) } == 0;
            println!("tried");
            if !seized {
                return Err(Error::last_os_error());
            }
            block_until_ended(pid);
            std::thread::sleep(HELD);
            waitpid(Pid::from_raw(pid.cast_signed()), WaitOptions::empty())?;
            Ok(())
        });
        tracer.wait_for_output("tried");
        let (start, cpu) = (Instant::now(), support::cpu_time());
        drop(stdin);
        assert_eq!(sdev::block_on(child.wait()).unwrap().code(), Some(42));
        let (waited, cpu) = (start.elapsed(), support::cpu_time() - cpu);
        if !tracer.wait().status.success() {
            return support::skip("this user may not trace a process");
        }
        assert!(waited >= HELD && cpu < HELD / 4, "{cpu:?} of {waited:?}");
    });
}

#[test]
fn few_descriptors_give_a_working_child_or_an_error_and_no_process() {
    single_threaded(|| {
        sdev::block_on(async {
            Command::new("true").status().await.unwrap();
            let before = support::open_descriptors();
            for piped in [false, true] {
                let mut worked = Vec::new();
                for spare in 0..=7 {
                    let stream = || if piped { Stdio::piped() } else { Stdio::inherit() };
                    let mut command = sleeper();
                    command.stdin(stream()).stdout(stream()).stderr(stream());
                    let limit = support::spare_descriptors(spare);
                    match command.spawn() {
                        Ok(mut child) => {
                            child.kill().unwrap();
                            assert!(!child.wait().await.unwrap().success());
                            worked.push(spare);
                        }
                        Err(error) => assert!(error.to_string().contains("os error 24"), "{error}"),
                    }
                    drop(limit);
                    assert_eq!((support::children(), support::open_descriptors()), (0, before));
                }
                assert!(!worked.contains(&0) && worked.contains(&7), "{worked:?}");
            }
        });
    });
}
