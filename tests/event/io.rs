//! Sources that watch a descriptor.

use std::cell::Cell;
use std::ffi::CString;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::rc::Rc;

use libc::{EEXIST, EINVAL, EPERM};
use sdev::event::{Events, Mode, Source};

use crate::fixtures::*;
use crate::namespaces;
use crate::support::{isolated, single_threaded, skip};

#[test]
fn the_callback_gets_what_the_descriptor_is_ready_for() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    let seen = trace.clone();
    let source = event_loop.add_io(ours, Events::IN | Events::RDHUP, move |source, events| {
        assert_eq!(source.pending_events(), None);
        seen.push(format!("{events:?}"))
    });
    let source = source.unwrap();
    assert_eq!((source.mode(), source.events()), (Mode::On, Events::IN | Events::RDHUP));
    assert_sleeps(&event_loop);
    theirs.write_all(b"x").unwrap();
    step(&event_loop, 2);
    theirs.shutdown(Shutdown::Write).unwrap();
    step(&event_loop, 1);
    source.set_events(Events::OUT).unwrap();
    step(&event_loop, 1);
    source.set_events(Events::empty()).unwrap();
    assert_sleeps(&event_loop);
    theirs.shutdown(Shutdown::Both).unwrap();
    step(&event_loop, 1);
    assert_eq!(trace.take(), "{IN} {IN} {IN, RDHUP} {OUT} {HUP}");
}

#[test]
fn what_the_kernel_cannot_watch_is_refused() {
    let (event_loop, eventfd, trace) = (new_loop(), EventFd::new(), Trace::default());
    let add = |events| event_loop.add_io(eventfd.clone(), events, |_, _| panic!("it was refused"));
    let once = Events::from_bits(libc::EPOLLONESHOT as u32);
    assert_eq!(errno(add(once)), EINVAL);
    let file = tempfile::tempfile().unwrap();
    assert_eq!(errno(event_loop.add_io(file, Events::IN, |_, _| Ok(()))), EPERM);
    let first = trace.io(&event_loop, &eventfd, "first");
    assert_eq!(errno(add(Events::IN)), EEXIST);
    assert_eq!(errno(first.set_events(once)), EINVAL);
    eventfd.notify();
    settle(&event_loop);
    assert_eq!(trace.take(), "first");
}

#[test]
fn a_source_that_is_off_gives_up_its_descriptor() {
    let (event_loop, eventfd, trace) = (new_loop(), EventFd::readable(), Trace::default());
    let first = trace.io(&event_loop, &eventfd, "first");
    first.set_mode(Mode::Off).unwrap();
    assert_sleeps(&event_loop);
    let second = trace.io(&event_loop, &eventfd, "second");
    assert_eq!((errno(first.set_mode(Mode::On)), first.mode()), (EEXIST, Mode::Off));
    settle(&event_loop);
    drop(second);
    first.set_mode(Mode::On).unwrap();
    eventfd.notify();
    settle(&event_loop);
    assert_eq!(trace.take(), "second first");
}

#[test]
fn a_oneshot_source_that_is_turned_on_goes_on_firing() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let source = trace.watch(&event_loop, EventFd::readable(), Events::IN, "io");
    source.set_mode(Mode::Oneshot).unwrap();
    settle(&event_loop);
    assert_eq!((trace.take().as_str(), source.mode()), ("io", Mode::Off));
    source.set_mode(Mode::Oneshot).unwrap();
    source.set_mode(Mode::On).unwrap();
    step(&event_loop, 3);
    assert_eq!(trace.take(), "io io io");
}

#[test]
fn an_edge_is_reported_once_and_again_on_request() {
    let (event_loop, eventfd, trace) = (new_loop(), EventFd::readable(), Trace::default());
    let edges = Events::IN | Events::EDGE;
    let source = trace.watch(&event_loop, eventfd.clone(), edges, "edge");
    let reports = || {
        assert_sleeps(&event_loop);
        trace.take()
    };
    assert_eq!(reports(), "edge");
    eventfd.notify();
    assert_eq!(reports(), "edge");
    source.set_events(edges).unwrap();
    assert_eq!(reports(), "edge");
    source.set_mode(Mode::Off).unwrap();
    source.set_mode(Mode::On).unwrap();
    assert_eq!(reports(), "edge");
}

#[test]
fn a_pending_event_shows_and_is_discarded_by_a_change() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let source = trace.watch(&event_loop, EventFd::readable(), Events::IN, "io");
    assert_eq!((source.is_pending(), source.pending_events()), (false, None));
    learn(&event_loop);
    source.set_events(Events::IN).unwrap();
    assert_eq!((source.is_pending(), source.pending_events()), (true, Some(Events::IN)));
    source.set_events(Events::OUT).unwrap();
    assert!(!source.is_pending() && event_loop.dispatch().unwrap());
    learn(&event_loop);
    source.set_mode(Mode::Off).unwrap();
    assert!(!source.is_pending() && event_loop.dispatch().unwrap());
    assert_eq!(trace.take(), "");
}

#[test]
fn a_source_moves_to_another_descriptor_or_stays_as_it_was() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let (old, new) = (EventFd::new(), EventFd::new());
    let source = trace.watch(&event_loop, old.clone(), Events::IN | Events::EDGE, "io");
    assert_eq!(errno(source.set_fd(tempfile::tempfile().unwrap())), EPERM);
    old.notify();
    settle(&event_loop);
    assert_eq!(trace.take(), "io");
    source.set_fd(new.clone()).unwrap();
    assert_eq!(source.fd().as_fd().as_raw_fd(), new.as_fd().as_raw_fd());
    old.notify();
    assert_sleeps(&event_loop);
    new.notify();
    settle(&event_loop);
    assert_eq!(trace.take(), "io");
}

#[test]
fn a_source_closes_the_descriptor_that_it_owns_and_no_other() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let pair = || UnixStream::pair().unwrap();
    let ((first, mut first_peer), (second, mut second_peer)) = (pair(), pair());
    let (lent, mut lent_peer) = pair();
    let source = trace.watch(&event_loop, first, Events::IN, "io");
    source.set_fd(second).unwrap();
    assert_eq!(first_peer.read(&mut [0]).unwrap(), 0);
    drop(source);
    assert_eq!(second_peer.read(&mut [0]).unwrap(), 0);

    let lent = Rc::new(lent);
    drop(trace.watch(&event_loop, lent.clone(), Events::IN, "io"));
    lent_peer.write_all(b"x").unwrap();
    assert_sleeps(&event_loop);
    assert_eq!((&*lent).read(&mut [0]).unwrap(), 1);
}

#[test]
fn the_next_tenant_of_a_descriptor_number_hears_nothing_of_the_last() {
    isolated(|| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let doomed = at(1, trace.io(&event_loop, &EventFd::readable(), "dropped"));
        let number = doomed.fd().as_fd().as_raw_fd();
        let (mut doomed, seen) = (Some(doomed), trace.clone());
        let first = event_loop.add_io(EventFd::readable(), Events::IN, move |source, _| {
            assert!(doomed.take().unwrap().is_pending());
            let tenant = EventFd::new();
            assert_eq!(tenant.as_fd().as_raw_fd(), number);
            seen.io(&source.event_loop()?, &tenant, "tenant").detach();
            seen.push("first")
        });
        let first = first.unwrap();
        first.set_mode(Mode::Oneshot).unwrap();
        let last =
            event_loop.add_io(EventFd::readable(), Events::IN, |it, _| it.event_loop()?.exit(0));
        let _last = at(2, last.unwrap());
        event_loop.run_to_exit().unwrap();
        assert_eq!(trace.take(), "first");
    });
}

/// Only the first poll after a mount shows it, so a poll that the loop makes aside would lose it.
#[test]
fn a_change_of_mounts_overtakes_a_backlog() {
    single_threaded(|| {
        let directory = tempfile::tempdir().unwrap();
        let path = CString::new(directory.path().to_str().unwrap()).unwrap();
        if let Err(error) = namespaces::hide(&[]) {
            return skip(&format!("no mount namespace: {error}"));
        }
        let (event_loop, runs) = (new_loop(), Rc::new(Cell::new(0)));
        let mounts = std::fs::File::open("/proc/self/mountinfo").unwrap();
        let seen = runs.clone();
        let exit = move |source: &Source<_>, _| source.event_loop()?.exit(seen.get());
        let _urgent = at(-1, event_loop.add_io(mounts, Events::PRI, exit).unwrap());
        for _ in 0..100 {
            let (runs, path) = (runs.clone(), path.clone());
            let source = event_loop.add_io(EventFd::readable(), Events::IN, move |source, _| {
                runs.set(runs.get() + 1);
                match runs.get() {
                    1050 => namespaces::mount(c"tmpfs", &path, 0),
                    2000 => source.event_loop()?.exit(-1),
                    _ => Ok(()),
                }
            });
            source.unwrap().detach();
        }
        assert_eq!(event_loop.run_to_exit().unwrap(), 1050);
        // SAFETY: the string outlives the call.
        assert_eq!(unsafe { libc::umount(path.as_ptr()) }, 0);
    });
}
