//! Making, sharing and freeing loops and sources.

use std::process::Command;

use libc::{ECHILD, EMFILE, ENXIO, ESTALE};
use sdev::Priority;
use sdev::event::{ChildEvents, Clock, Events, FileEvents, Loop, Mode, RateLimit};
use sdev::signal::Signal;

use crate::fixtures::*;
use crate::support::{self, fork, isolated, open_descriptors, single_threaded, spare_descriptors};

#[test]
fn the_default_loop_lasts_while_anything_refers_to_it() {
    assert_eq!(Loop::existing_thread_default(), None);
    let first = Loop::thread_default().unwrap();
    assert_eq!(first, Loop::thread_default().unwrap());
    assert_ne!(first, new_loop());
    let source = first.add_defer(|_| Ok(())).unwrap();
    first.run(AT_ONCE).unwrap();
    drop(first);
    assert_eq!(Loop::thread_default().unwrap().iteration(), 1);
    drop(source);
    assert_eq!(Loop::existing_thread_default(), None);
    assert_eq!(Loop::thread_default().unwrap().iteration(), 0);
}

#[test]
fn a_finished_loop_stays_the_default_until_it_is_freed() {
    let event_loop = Loop::thread_default().unwrap();
    event_loop.exit(3).unwrap();
    event_loop.run_to_exit().unwrap();
    assert_eq!(Loop::thread_default().unwrap().exit_code(), Some(3));
    drop(event_loop);
    assert_eq!(Loop::thread_default().unwrap().exit_code(), None);
}

#[test]
fn only_a_default_loop_has_a_tid_and_each_thread_has_its_own() {
    let tids = || {
        let kernel = rustix::thread::gettid().as_raw_pid().cast_unsigned();
        (Loop::thread_default().unwrap().tid().unwrap(), kernel)
    };
    let _held = Loop::thread_default().unwrap();
    let (here, there) = (tids(), std::thread::spawn(tids).join().unwrap());
    assert_eq!((here.0, there.0), (here.1, there.1));
    assert_eq!(errno(new_loop().tid()), ENXIO);
}

#[test]
fn a_source_lives_until_its_last_reference_goes() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let source = event_loop.add_defer(holding(trace.on_drop("freed"))).unwrap();
    let (clone, weak) = (source.clone(), source.downgrade());
    assert_eq!((&clone, clone.event_loop().unwrap()), (&source, event_loop.clone()));
    drop(source);
    assert_eq!(trace.take(), "");
    drop(clone);
    assert_eq!(trace.take(), "freed");
    assert_eq!(weak.upgrade(), None);
    assert!(!event_loop.run(AT_ONCE).unwrap());
}

#[test]
fn floating_sources_run_and_are_freed_with_the_loop_newest_first() {
    let (event_loop, trace) = (Loop::thread_default().unwrap(), Trace::default());
    let gap = trace.defer(&event_loop, "never");
    event_loop.add_post(holding(trace.on_drop("old"))).unwrap().detach();
    drop(gap);
    event_loop.add_exit(holding(trace.on_drop("new"))).unwrap().detach();
    trace.defer(&event_loop, "ran").detach();
    settle(&event_loop);
    drop(event_loop);
    assert_eq!(trace.take(), "ran new old");
    assert_eq!(Loop::existing_thread_default(), None);
}

#[test]
fn a_floating_source_that_outlives_its_loop_is_stale() {
    let source = new_loop().add_defer(|_| Ok(())).unwrap();
    assert!(!source.is_floating());
    source.set_floating(true).unwrap();
    assert!(source.is_floating());
    assert_eq!(errno(source.event_loop()), ESTALE);
    assert_eq!(errno(source.set_floating(false)), ESTALE);
    assert_eq!(errno(source.set_mode(Mode::On)), ESTALE);
    assert_eq!(errno(source.set_priority(Priority::IDLE)), ESTALE);
}

#[test]
fn a_source_that_stops_floating_holds_its_loop_again() {
    let event_loop = Loop::thread_default().unwrap();
    let source = event_loop.add_defer(|_| Ok(())).unwrap();
    source.set_floating(true).unwrap();
    source.set_floating(false).unwrap();
    drop(event_loop);
    assert_eq!(source.event_loop().ok(), Some(Loop::existing_thread_default().unwrap()));
}

#[test]
fn a_freed_loop_leaves_no_descriptor_and_a_child_inherits_none() {
    single_threaded(|| {
        let listing = || Command::new("ls").arg("/proc/self/fd").output().unwrap().stdout;
        let directory = tempfile::tempdir().unwrap();
        let (descriptors, inherited) = (open_descriptors(), listing());
        let (event_loop, trace) = (new_loop(), Trace::default());
        trace.io(&event_loop, &EventFd::new(), "io").detach();
        trace.timer(&event_loop, HOUR, "time").detach();
        trace.signal(&event_loop, Signal::USR1).detach();
        event_loop.add_inotify(&directory, FileEvents::ALL, |_, _| Ok(())).unwrap().detach();
        let pid = Command::new("sleep").arg("60").spawn().map(|child| child.id()).unwrap();
        let child = event_loop.add_child(pid, ChildEvents::EXITED, |_, _| Ok(())).unwrap();
        child.set_kill_on_drop(true);
        child.detach();
        assert_eq!(listing(), inherited);
        drop(event_loop);
        assert_eq!((open_descriptors(), support::children()), (descriptors, 0));
    });
}

#[test]
fn running_out_of_descriptors_is_an_error_that_leaves_nothing_behind() {
    isolated(|| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let directory = tempfile::tempdir().unwrap();
        let defer = trace.defer(&event_loop, "defer");
        let descriptors = open_descriptors();
        let add_time = || event_loop.add_time(Clock::Boottime, HOUR, EXACT, |_, _| Ok(()));
        let add_signal = || event_loop.block_and_add_signal(Signal::USR1, |_, _| Ok(()));
        let add_inotify = || event_loop.add_inotify(&directory, FileEvents::ALL, |_, _| Ok(()));

        let limit = spare_descriptors(0);
        assert_eq!(errno(Loop::new()), EMFILE);
        assert_eq!(errno(Loop::thread_default()), EMFILE);
        assert_eq!(errno(add_time()), EMFILE);
        assert_eq!(errno(add_signal()), EMFILE);
        assert_eq!(errno(add_inotify()), EMFILE);
        let rate = RateLimit { interval: HOUR, burst: 1 };
        assert_eq!(errno(defer.set_rate_limit(Some(rate))), EMFILE);
        drop(limit);
        let limit = spare_descriptors(1);
        assert_eq!(errno(add_inotify()), EMFILE);
        drop(limit);

        assert_eq!(open_descriptors(), descriptors);
        assert!(!crate::signal::is_blocked(Signal::USR1));
        let _working = (add_time().unwrap(), add_signal().unwrap(), add_inotify().unwrap());
        settle(&event_loop);
        assert_eq!(trace.take(), "defer");
    });
}

#[test]
fn a_forked_child_cannot_use_or_disturb_its_parents_loop() {
    single_threaded(|| {
        let (event_loop, trace) = (Loop::thread_default().unwrap(), Trace::default());
        let (eventfd, directory) = (EventFd::new(), tempfile::tempdir().unwrap());
        let files = trace.clone();
        let pid = Command::new("sleep").arg("60").spawn().map(|child| child.id()).unwrap();
        let mut sources = Some((
            at(1, trace.io(&event_loop, &eventfd, "io")),
            at(2, trace.timer(&event_loop, Clock::Monotonic.now() + ms(100), "time")),
            trace.signal(&event_loop, Signal::USR1),
            trace.signal(&event_loop, Signal::USR2),
            event_loop.add_inotify(&directory, FileEvents::CREATE, move |_, _| files.push("file")),
            event_loop.add_child(pid, ChildEvents::EXITED, |_, _| panic!("killed")).unwrap(),
        ));
        sources.as_ref().unwrap().5.set_kill_on_drop(true);
        assert!(!event_loop.prepare().unwrap());

        let child = fork(|| {
            let (io, time, .., child) = sources.as_ref().unwrap();
            assert!(event_loop.is_inherited());
            assert_eq!(errno(event_loop.wait(AT_ONCE)), ECHILD);
            assert_eq!(errno(event_loop.run_to_exit()), ECHILD);
            assert_eq!(errno(event_loop.exit(0)), ECHILD);
            assert_eq!(errno(event_loop.tid()), ECHILD);
            assert_eq!(errno(event_loop.add_defer(|_| Ok(()))), ECHILD);
            assert_eq!(errno(io.set_mode(Mode::Off)), ECHILD);
            assert_eq!(errno(io.set_events(Events::OUT)), ECHILD);
            assert_eq!(errno(time.set_deadline(HOUR)), ECHILD);
            assert_eq!(errno(child.send_signal(Signal::KILL)), ECHILD);
            sources = None;
            let fresh = Loop::thread_default().unwrap();
            assert_ne!(fresh, event_loop);
            let _source = trace.io(&fresh, &EventFd::readable(), "fresh");
            settle(&fresh);
            assert_eq!(trace.take(), "fresh");
        });
        let output = child.wait();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

        eventfd.notify();
        raise(Signal::USR2);
        std::fs::write(directory.path().join("new"), "").unwrap();
        assert!(event_loop.wait(AT_ONCE).unwrap() && event_loop.dispatch().unwrap());
        run_until(&event_loop, || trace.len() == 4);
        assert_eq!(trace.take(), "USR2 file io time");
    });
}
