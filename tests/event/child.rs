//! Sources that watch a child process.

use std::io::{Error, Read};
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::rc::Rc;
use std::time::Instant;

use libc::{EBUSY, ECHILD, EINVAL, ENOTTY, ESRCH};
use rustix::process::{Pid, PidfdFlags, WaitId, WaitIdOptions, WaitOptions, pidfd_open};
use sdev::event::{Child, ChildEvents, ChildInfo, Events, Loop, Mode, Source};
use sdev::signal::Signal;

use crate::fixtures::*;
use crate::support::{self, block, children, cpu_time, fork, isolated, single_threaded, zombies};

const EXITED: ChildEvents = ChildEvents::EXITED;

fn every_change() -> ChildEvents {
    EXITED | ChildEvents::STOPPED | ChildEvents::CONTINUED
}

fn start(script: &str) -> u32 {
    Command::new("sh").args(["-c", script]).spawn().map(|child| child.id()).unwrap()
}

fn typed(pid: u32) -> Pid {
    Pid::from_raw(pid.cast_signed()).unwrap()
}

fn block_until_ended(pid: u32) {
    let peek = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
    rustix::process::waitid(WaitId::Pid(typed(pid)), peek).unwrap();
}

fn reap(pid: u32) -> std::io::Result<()> {
    Ok(rustix::process::waitpid(Some(typed(pid)), WaitOptions::empty()).map(drop)?)
}

fn describe(info: &ChildInfo) -> String {
    let status = info.status();
    match (status.code(), status.signal(), status.stopped_signal()) {
        (Some(code), ..) => format!("exited:{code}"),
        (_, Some(signal), _) => format!("killed:{signal}"),
        (.., Some(libc::SIGSTOP)) => "stopped".to_owned(),
        _ if status.continued() => "continued".to_owned(),
        _ => panic!("{status:?}"),
    }
}

fn watch(event_loop: &Loop, trace: &Trace, pid: u32, events: ChildEvents) -> Source<Child> {
    let trace = trace.clone();
    event_loop.add_child(pid, events, move |_, info| trace.push(describe(info))).unwrap()
}

#[test]
fn the_callback_sees_a_zombie_which_is_reaped_after_it_even_if_it_fails() {
    isolated(|| {
        for by_pidfd in [false, true] {
            let (event_loop, trace, pid) = (new_loop(), Trace::default(), start("exit 42"));
            let seen = trace.clone();
            let callback = move |source: &Source<Child>, info: &ChildInfo| {
                assert_eq!((info.pid(), info.has_ended(), zombies()), (pid, true, 1));
                assert_eq!(errno(source.send_signal(Signal::KILL)), ESRCH);
                seen.push(describe(info))?;
                Err(Error::other("on purpose"))
            };
            let source = if by_pidfd {
                let pidfd = pidfd_open(typed(pid), PidfdFlags::empty()).unwrap();
                let number = pidfd.as_raw_fd();
                let source = event_loop.add_child_pidfd(pidfd, EXITED, callback).unwrap();
                assert_eq!(source.pidfd().as_raw_fd(), number);
                source
            } else {
                event_loop.add_child(pid, EXITED, callback).unwrap()
            };
            assert_eq!((source.pid(), source.mode()), (pid, Mode::Oneshot));
            run_until(&event_loop, || trace.len() == 1);
            assert_sleeps(&event_loop);
            assert_eq!((trace.take().as_str(), children()), ("exited:42", 0));
        }
    });
}

#[test]
fn stops_and_continuations_are_reported_beside_a_source_for_sigchld() {
    single_threaded(|| {
        block(Signal::CHLD);
        for listens in [false, true] {
            let (event_loop, trace, heard) = (new_loop(), Trace::default(), Trace::default());
            let _sigchld = listens.then(|| at(-1, heard.signal(&event_loop, Signal::CHLD)));
            let source = watch(&event_loop, &trace, start("exec sleep 60"), every_change());
            source.set_mode(Mode::On).unwrap();
            for (sent, signal) in [Signal::STOP, Signal::CONT, Signal::KILL].into_iter().enumerate()
            {
                source.send_signal(signal).unwrap();
                run_until(&event_loop, || trace.len() > sent);
            }
            assert_eq!((trace.take().as_str(), children()), ("stopped continued killed:9", 0));
            assert_sleeps(&event_loop);
            assert_eq!(heard.len() != 0, listens);
        }
    });
}

#[test]
fn children_that_ended_before_they_were_watched_run_by_priority_and_others_are_left() {
    single_threaded(|| {
        block(Signal::CHLD);
        let (event_loop, trace) = (new_loop(), Trace::default());
        let pids = ["exit 1", "exit 2", "exit 3", "exit 4"].map(start);
        pids.into_iter().for_each(block_until_ended);
        let _sources =
            [(0, 3, EXITED), (1, 1, every_change()), (2, 2, EXITED | ChildEvents::NO_REAP)].map(
                |(index, priority, events)| {
                    at(priority, watch(&event_loop, &trace, pids[index], events))
                },
            );
        assert_sleeps(&event_loop);
        assert_eq!(trace.take(), "exited:2 exited:3 exited:1");
        assert_eq!(pids.map(|pid| reap(pid).is_ok()), [false, false, true, true]);
    });
}

#[test]
fn what_cannot_be_watched_is_refused() {
    isolated(|| {
        let (event_loop, pid) = (new_loop(), start("exec sleep 60"));
        let add = |pid, events| event_loop.add_child(pid, events, |_, _| Ok(()));
        for events in [ChildEvents::empty(), ChildEvents::NO_REAP, ChildEvents::from_bits(!0)] {
            assert_eq!(errno(add(pid, events)), EINVAL);
        }
        assert_eq!([0, 1, u32::MAX].map(|pid| errno(add(pid, EXITED))), [EINVAL; 3]);
        assert_eq!(errno(add(i32::MAX as u32, EXITED)), ESRCH);
        assert_eq!(errno(add(pid, ChildEvents::STOPPED)), EBUSY);
        assert_eq!(
            errno(event_loop.add_child_pidfd(EventFd::new(), EXITED, |_, _| Ok(()))),
            ENOTTY
        );
        let source = add(pid, EXITED).unwrap();
        assert_eq!(errno(add(pid, EXITED)), EBUSY);
        drop(source);
        drop(add(pid, EXITED).unwrap());
        support::ignore_signal(libc::SIGCHLD);
        assert_eq!(errno(add(pid, EXITED)), EBUSY);
    });
}

#[test]
fn a_child_that_someone_else_reaped_fails_the_wait_and_costs_no_other_event() {
    isolated(|| {
        let (event_loop, trace, pid) = (new_loop(), Trace::default(), start("exit 0"));
        let source = watch(&event_loop, &trace, pid, EXITED);
        reap(pid).unwrap();
        let _edge =
            trace.watch(&event_loop, EventFd::readable(), Events::IN | Events::EDGE, "edge");
        assert_eq!(errno(event_loop.run_to_exit()), ECHILD);
        drop(source);
        settle(&event_loop);
        assert_eq!(trace.take(), "edge");
    });
}

#[test]
fn freeing_a_source_kills_and_reaps_its_child_only_on_request() {
    isolated(|| {
        let (event_loop, trace, pid) = (new_loop(), Trace::default(), start("exec sleep 60"));
        assert!(!watch(&event_loop, &trace, pid, EXITED).kills_on_drop());
        assert_sleeps(&event_loop);
        assert_eq!((children(), zombies()), (1, 0));
        let source = watch(&event_loop, &trace, pid, EXITED);
        source.set_kill_on_drop(true);
        assert!(source.kills_on_drop());
        drop(source);
        assert_eq!((children(), trace.len()), (0, 0));
    });
}

#[test]
fn what_a_child_prints_as_it_exits_comes_first_if_its_pipe_is_more_urgent() {
    single_threaded(|| {
        block(Signal::CHLD);
        for round in 0..100 {
            let (event_loop, trace) = (new_loop(), Trace::default());
            let mut echo = Command::new("echo");
            let spawned = echo.stdout(Stdio::piped()).spawn().map(|it| (it.id(), it.stdout));
            let (pid, stdout) = spawned.unwrap();
            let stdout =
                Rc::new(std::io::PipeReader::from(std::os::fd::OwnedFd::from(stdout.unwrap())));
            let seen = trace.clone();
            let events = [Events::IN, Events::IN | Events::EDGE][round / 2 % 2];
            let output = event_loop.add_io(stdout.clone(), events, move |_, _| {
                seen.push((&*stdout).read(&mut [0; 8])?)
            });
            let output = at(-1, output.unwrap());
            output.set_mode(Mode::Oneshot).unwrap();
            let _child = watch(&event_loop, &trace, pid, [EXITED, every_change()][round % 2]);
            event_loop.set_exit_on_idle(true);
            event_loop.run_to_exit().unwrap();
            assert_eq!(trace.take(), "1 exited:0");
        }
    });
}

#[test]
fn an_edge_that_comes_while_children_are_scanned_is_not_lost() {
    single_threaded(|| {
        block(Signal::CHLD);
        for _ in 0..50 {
            let (event_loop, trace) = (new_loop(), Trace::default());
            let (reader, writer) = std::io::pipe().unwrap();
            let _held_open = writer.try_clone().unwrap();
            let pid = Command::new("echo").stdout(writer).spawn().map(|it| it.id()).unwrap();
            let _edge = at(1, trace.watch(&event_loop, reader, Events::IN | Events::EDGE, "edge"));
            let child = watch(&event_loop, &trace, pid, every_change());
            // Turning the source on has the children scanned at once.
            while child.mode() != Mode::Off {
                child.set_mode(Mode::Off).unwrap();
                child.set_mode(Mode::Oneshot).unwrap();
                event_loop.run(AT_ONCE).unwrap();
            }
            settle(&event_loop);
            assert!(trace.take().contains("edge"));
        }
    });
}

#[test]
fn an_exit_that_a_tracer_holds_is_awaited_without_spinning() {
    const HELD: std::time::Duration = ms(200);
    single_threaded(|| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let (mut reader, writer) = std::io::pipe().unwrap();
        let mut writer = Some(writer);
        let child = fork(|| {
            writer = None;
            // A kernel without Yama refuses this, and does not need it.
            let _ = rustix::process::set_ptracer(rustix::process::PTracer::Any);
            println!("ready");
            reader.read(&mut [0]).map(|_| std::process::ExitCode::from(42))
        });
        child.wait_for_output("ready");
        let pid = child.pid().as_raw_pid().cast_unsigned();
        let tracer = fork(|| {
            writer = None;
            // SAFETY: seizing takes no pointers.
            let seized = unsafe { libc::ptrace(libc::PTRACE_SEIZE, pid, 0_usize, 0_usize) } == 0;
            println!("tried");
            assert!(seized);
            block_until_ended(pid);
            std::thread::sleep(HELD);
            reap(pid)
        });
        tracer.wait_for_output("tried");
        let _source = watch(&event_loop, &trace, pid, EXITED);
        let (start, cpu) = (Instant::now(), cpu_time());
        drop(writer);
        run_until(&event_loop, || trace.len() == 1);
        let (waited, cpu) = (start.elapsed(), cpu_time() - cpu);
        assert_eq!(trace.take(), "exited:42");
        if !tracer.wait().status.success() {
            return support::skip("this user may not trace a process");
        }
        assert!(waited >= HELD && cpu < HELD / 4 && event_loop.iteration() < 10, "{cpu:?}");
    });
}
