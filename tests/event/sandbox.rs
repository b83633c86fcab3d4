//! Loops under a seccomp filter that refuses calls, or kills for them.

use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::{Duration, Instant};

use libc::{BPF_JEQ, BPF_JMP, BPF_K, BPF_RET, ENOSYS, EOPNOTSUPP, EPERM, ESRCH};
use sdev::event::{Child, ChildEvents, Clock, Loop, Mode, Source};
use sdev::signal::Signal;

use crate::fixtures::*;
use crate::support::{
    LOAD_CALL_NUMBER, block, children, fail_system_call, filter_instruction, install_filter,
    isolated, open_descriptors, single_threaded, skip,
};

fn kill_for(call: libc::c_long) {
    let mut filter = [
        LOAD_CALL_NUMBER,
        filter_instruction(BPF_JMP | BPF_JEQ | BPF_K, call as u32, 1),
        filter_instruction(BPF_RET | BPF_K, libc::SECCOMP_RET_KILL_PROCESS, 0),
        filter_instruction(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    install_filter(&mut filter, 0).unwrap();
}

#[test]
fn every_way_to_run_a_loop_survives_a_filter_that_kills_for_epoll_pwait2() {
    const ODD: Duration = Duration::from_micros(1250);
    isolated(|| {
        kill_for(libc::SYS_epoll_pwait2);
        let event_loop = new_loop();
        let descriptors = open_descriptors();
        assert!(!event_loop.run(Some(ODD)).unwrap());
        assert!(!event_loop.prepare().unwrap() && !event_loop.wait(Some(ODD)).unwrap());
        assert_eq!(open_descriptors(), descriptors);
        assert!(!is_readable(&event_loop, Duration::ZERO));

        // Without the kernel's timers, a free run has to pass timeouts too.
        for has_timers in [true, false] {
            if !has_timers {
                fail_system_call(libc::SYS_timerfd_settime, EPERM);
            }
            let (event_loop, start) = (new_loop(), Instant::now());
            let exit = |timer: &Source<_>, _| timer.event_loop()?.exit(1);
            let _timer = event_loop.add_time_relative(Clock::Monotonic, ODD, EXACT, exit).unwrap();
            assert_eq!(event_loop.run_to_exit().unwrap(), 1);
            sdev::block_on(sdev::time::sleep(ODD));
            assert!(start.elapsed() >= 2 * ODD - EXACT);
        }
    });
}

#[test]
fn a_timeout_is_not_rounded_up_to_a_millisecond() {
    let event_loop = new_loop();
    let is_prompt = || {
        let start = Instant::now();
        event_loop.run(Some(Duration::from_micros(100))).unwrap();
        start.elapsed() < ms(1)
    };
    assert!((0..1000).any(|_| is_prompt()));
}

/// CI runs this in a statically linked program too.
#[test]
fn reading_a_clock_takes_no_system_call() {
    isolated(|| {
        fail_system_call(libc::SYS_clock_gettime, ENOSYS);
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: `time` is a `timespec`.
        if unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &raw mut time) } != 0 {
            return skip("this machine's clock cannot be read through the vDSO");
        }
        for clock in [Clock::Monotonic, Clock::Boottime, Clock::Realtime] {
            assert!(clock.now() >= Duration::from_secs(time.tv_sec.cast_unsigned()));
        }
        sdev::block_on(sdev::time::sleep(ms(1)));
    });
}

fn watch(event_loop: &Loop, trace: &Trace, script: &str, events: ChildEvents) -> Source<Child> {
    let pid = Command::new("sh").args(["-c", script]).spawn().map(|child| child.id()).unwrap();
    let trace = trace.clone();
    let source = event_loop.add_child(pid, events, move |_, info| {
        let status = info.status();
        trace.push(status.code().or(status.signal()).or(status.stopped_signal()).unwrap())
    });
    source.unwrap()
}

#[test]
fn without_pidfds_a_child_is_awaited_signalled_killed_and_reaped() {
    isolated(|| {
        for refusal in [ENOSYS, EPERM] {
            fail_system_call(libc::SYS_pidfd_open, refusal);
            let (event_loop, trace) = (new_loop(), Trace::default());
            let add = |script| watch(&event_loop, &trace, script, ChildEvents::EXITED);
            let (quick, slow, owned) = (add("exit 3"), add("exec sleep 60"), add("exec sleep 60"));
            assert!(!quick.has_pidfd());
            run_until(&event_loop, || trace.len() == 1);
            assert_eq!(errno(quick.send_signal(Signal::TERM)), ESRCH);
            let gone = event_loop.add_child(i32::MAX as u32, ChildEvents::EXITED, |_, _| Ok(()));
            assert_eq!(errno(gone), ESRCH);

            let (start, iteration) = (Instant::now(), event_loop.iteration());
            run_until(&event_loop, || start.elapsed() > ms(200));
            assert!(event_loop.iteration() - iteration < 40, "the loop spins");

            assert_eq!(errno(slow.send_signal_with(Signal::TERM, None, 1)), EOPNOTSUPP);
            slow.send_signal(Signal::TERM).unwrap();
            run_until(&event_loop, || trace.len() == 2);
            assert_eq!(trace.take(), "3 15");
            owned.set_kill_on_drop(true);
            drop(owned);
            assert_eq!(children(), 0);
            assert_sleeps(&event_loop);
        }
    });
}

#[test]
fn without_pidfds_a_stop_is_reported() {
    single_threaded(|| {
        block(Signal::CHLD);
        fail_system_call(libc::SYS_pidfd_open, ENOSYS);
        let (event_loop, trace) = (new_loop(), Trace::default());
        let events = ChildEvents::EXITED | ChildEvents::STOPPED;
        let source = watch(&event_loop, &trace, "exec sleep 60", events);
        for (signal, count) in [(Signal::STOP, 1), (Signal::KILL, 2)] {
            source.set_mode(Mode::Oneshot).unwrap();
            source.send_signal(signal).unwrap();
            run_until(&event_loop, || trace.len() == count);
        }
        assert_eq!((trace.take(), children()), (format!("{} 9", libc::SIGSTOP), 0));
    });
}
