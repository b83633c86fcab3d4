//! The scenarios on a machine that has been up for years, without `/proc`, and without privileges.

use std::io::ErrorKind;
use std::time::Duration;

use rustix::process::{DumpableBehavior, Gid, Resource, Rlimit, Uid, getuid};
use sdev::event::{FileEvents, Loop};
use sdev::pressure::{self, Monitor};
use sdev::process::Command;
use sdev::task::spawn_blocking;
use sdev::time::{Clock, sleep};

use crate::namespaces::{checked, hide, make_read_only, unshare};
use crate::scenarios;
use crate::support::{self, fork, single_threaded};

const YEAR: u64 = 365 * 24 * 3600;

fn run_the_futures() {
    scenarios::FUTURES.iter().for_each(|scenario| scenario().unwrap());
}

#[test]
fn years_of_uptime_and_of_suspend_change_nothing() {
    // The second pair is past what 32 bits hold in seconds, and has boot time behind.
    for (monotonic, boottime) in [(3 * YEAR, 20 * YEAR), (140 * YEAR, 0)] {
        single_threaded(|| {
            let offsets = format!("monotonic {monotonic} 0\nboottime {boottime} 0\n");
            let made = unshare(libc::CLONE_NEWTIME)
                .and_then(|()| std::fs::write("/proc/self/timens_offsets", offsets));
            if let Err(error) = made {
                return support::skip(&format!("cannot make a time namespace: {error}"));
            }
            let inside = fork(|| {
                assert!(Clock::Monotonic.now().as_secs() >= monotonic);
                assert!(Clock::Boottime.now().abs_diff(Clock::Monotonic.now()).as_secs() > YEAR);
                run_the_futures();
                scenarios::sources().unwrap();
                sdev::block_on(async {
                    // A timerfd that was set on the wrong clock would fire at once, or never.
                    sleep(Duration::from_millis(50)).clock(Clock::Boottime).unwrap().await;
                    sleep(Duration::from_millis(50)).await;
                    assert!(Loop::thread_default().unwrap().iteration() < 20);
                });
            });
            let output = inside.wait();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        });
    }
}

#[test]
fn the_futures_need_no_proc() {
    single_threaded(|| {
        if let Err(error) = hide(&[c"/proc"]) {
            return support::skip(&format!("cannot make a mount namespace: {error}"));
        }
        assert!(!std::fs::exists("/proc/self").unwrap());
        run_the_futures();
        let source = Loop::new().unwrap().add_inotify("/", FileEvents::CREATE, |_, _| Ok(()));
        assert_eq!(source.unwrap_err().raw_os_error(), Some(libc::ENOSYS));
        // A leak checker reads it when the process exits.
        // SAFETY: the string outlives the call.
        checked(unsafe { libc::umount(c"/proc".as_ptr()) }).unwrap();
    });
}

#[test]
fn pressure_works_or_is_unsupported_where_its_files_are_read_only() {
    single_threaded(|| {
        support::set_env("MEMORY_PRESSURE_WATCH", None::<&str>);
        let subscribe = || Monitor::new(pressure::Resource::Memory).map(drop);
        if let Err(error) = subscribe().and_then(|()| make_read_only(c"/sys/fs/cgroup")) {
            return support::skip(&error.to_string());
        }
        // The machine's file stands in for the control group's.
        subscribe().unwrap();

        make_read_only(c"/proc/pressure").unwrap();
        for named in [None, Some("/proc/pressure/memory")] {
            support::set_env("MEMORY_PRESSURE_WATCH", named);
            assert_eq!(subscribe().unwrap_err().kind(), ErrorKind::Unsupported);
            let event_loop = sdev::event::Loop::new().unwrap();
            let source = event_loop.add_pressure(pressure::Resource::Memory, |_| Ok(()));
            assert_eq!(source.unwrap_err().kind(), ErrorKind::Unsupported);
        }
    });
}

/// Gives `false`, and says so, if root has no other user to become.
fn drop_privileges() -> bool {
    const NOBODY: u32 = 65534;
    if getuid().is_root() {
        let dropped = rustix::thread::set_thread_groups(&[])
            .and_then(|()| rustix::thread::set_thread_gid(Gid::from_raw(NOBODY)))
            .and_then(|()| rustix::thread::set_thread_uid(Uid::from_raw(NOBODY)));
        if let Err(errno) = dropped {
            support::skip(&format!("cannot become another user: {errno}"));
            return false;
        }
        // As after an `exec`, which gives the process its own files in /proc back.
        rustix::process::set_dumpable_behavior(DumpableBehavior::Dumpable).unwrap();
    }
    true
}

#[test]
fn only_the_alarm_clocks_need_privileges() {
    single_threaded(|| {
        if drop_privileges() {
            run_the_futures();
            scenarios::sources().unwrap();
            support::set_env("CPU_PRESSURE_WATCH", None::<&str>);
            let outcome = Monitor::new(pressure::Resource::Cpu).map_err(|error| error.kind());
            assert!(matches!(outcome, Ok(_) | Err(ErrorKind::Unsupported)), "{outcome:?}");
            let error = sleep(Duration::ZERO).clock(Clock::BoottimeAlarm).unwrap_err();
            assert!(matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::Unsupported));
            assert!(error.to_string().starts_with("cannot make a timer on"), "{error}");
        }
    });
}

#[test]
fn a_user_at_the_limit_of_processes_gets_errors_until_it_is_lifted() {
    single_threaded(|| {
        if !drop_privileges() {
            return;
        }
        let earlier = rustix::process::getrlimit(Resource::Nproc);
        let limit = |limit| rustix::process::setrlimit(Resource::Nproc, limit).unwrap();
        sdev::block_on(async {
            limit(Rlimit { current: Some(0), ..earlier });
            assert_eq!(Command::new("true").spawn().unwrap_err().kind(), ErrorKind::WouldBlock);
            let error = spawn_blocking(|| ()).await.unwrap_err();
            assert!(error.to_string().contains("cannot start a thread"), "{error}");
            limit(earlier);
            assert!(Command::new("true").status().await.unwrap().success());
            spawn_blocking(|| ()).await.unwrap();
        });
    });
}
