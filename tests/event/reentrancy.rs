//! What callbacks, and the destructors of what they hold, may do to their own loop.

use std::any::Any;
use std::cell::Cell;
use std::io::{self, Write};
use std::process::Command;
use std::rc::Rc;

use futures::channel::oneshot;
use sdev::event::{ChildEvents, Clock, Events, FileEvents, Loop, Mode, RateLimit, Resource};
use sdev::signal::Signal;

use crate::fixtures::*;
use crate::support::{PressureSocket, isolated, on_drop, open_descriptors};

type Action = Rc<dyn Fn() -> io::Result<()>>;
/// Adds a source that is about to call the action, and gives whatever must be kept for that.
type Place = fn(&Loop, Action) -> io::Result<Box<dyn Any>>;

fn keep(held: impl Any) -> io::Result<Box<dyn Any>> {
    Ok(Box::new(held))
}

const PLACES: [(&str, Place); 10] = [
    ("defer", |it, act| keep(it.add_defer(move |_| act())?)),
    ("post", |it, act| keep((it.add_post(move |_| act())?, it.add_defer(|_| Ok(()))?))),
    ("io", |it, act| keep(it.add_io(EventFd::readable(), Events::IN, move |_, _| act())?)),
    ("time", |it, act| keep(it.add_time(Clock::Monotonic, ms(1), EXACT, move |_, _| act())?)),
    ("signal", |it, act| {
        let source = it.block_and_add_signal(Signal::USR1, move |_, _| act())?;
        raise(Signal::USR1);
        keep(source)
    }),
    ("child", |it, act| {
        let pid = Command::new("true").spawn()?.id();
        keep(it.add_child(pid, ChildEvents::EXITED, move |_, _| act())?)
    }),
    ("inotify", |it, act| {
        let mut file = tempfile::tempfile()?;
        let source = it.add_inotify_fd(&file, FileEvents::MODIFY, move |_, _| act())?;
        file.write_all(b"x")?;
        keep((source, file))
    }),
    ("pressure", |it, act| {
        let manager = PressureSocket::new("MEMORY", "");
        let source = it.add_pressure(Resource::Memory, move |_| act())?;
        let mut peer = manager.accept();
        peer.write_all(b"x")?;
        keep((source, peer))
    }),
    ("prepare", |it, act| {
        let source = it.add_post(|_| Ok(()))?;
        source.set_prepare(move |_| act())?;
        keep(source)
    }),
    ("expiry", |it, act| {
        let source = it.add_defer(|_| Ok(()))?;
        source.set_mode(Mode::On)?;
        source.set_rate_limit(Some(RateLimit { interval: ms(20), burst: 1 }))?;
        source.set_rate_limit_expiry(move |_| act());
        keep(source)
    }),
];

/// Adds a source of every kind, removes them and another, adds one to stay, spawns and wakes.
fn everything(event_loop: &Loop, trace: &Trace) -> impl FnOnce() + use<> {
    let (sender, receiver) = oneshot::channel();
    let seen = trace.clone();
    drop(sdev::spawn(async move { receiver.await.map(|()| seen.push("woken")) }));
    let victim = at(9, trace.watch(event_loop, EventFd::new(), Events::IN, "victim"));
    let (event_loop, trace) = (event_loop.clone(), trace.clone());
    move || {
        drop(victim);
        for (_, place) in PLACES.iter().filter(|(name, _)| !["signal", "child"].contains(name)) {
            place(&event_loop, Rc::new(|| panic!("it was removed"))).unwrap();
        }
        drop(trace.signal(&event_loop, Signal::USR2));
        at(1, trace.defer(&event_loop, "added")).detach();
        sender.send(()).unwrap();
        drop(sdev::spawn(async move { trace.push("spawned") }));
    }
}

fn check_all_happened(event_loop: Loop, trace: &Trace, name: &str) {
    event_loop.set_exit_on_idle(true);
    event_loop.run_to_exit().unwrap();
    let mut words: Vec<_> = trace.take().split(' ').map(str::to_owned).collect();
    words.sort();
    assert_eq!(words, ["added", "spawned", "woken"], "{name}");
}

#[test]
fn every_callback_and_its_destructor_may_add_remove_spawn_and_wake() {
    isolated(|| {
        let descriptors = open_descriptors();
        for ((name, place), in_destructor) in
            PLACES.into_iter().flat_map(|it| [(it, false), (it, true)])
        {
            let (event_loop, trace) = (Loop::thread_default().unwrap(), Trace::default());
            let deed = Cell::new(Some(on_drop(everything(&event_loop, &trace))));
            let slot = Slot::default();
            let own = slot.clone();
            let action = Rc::new(move || {
                assert!(own.take().is_some(), "{name} ran after it had removed itself");
                if !in_destructor {
                    deed.take();
                }
                Ok(())
            });
            slot.replace(Some(place(&event_loop, action).unwrap()));
            check_all_happened(event_loop, &trace, name);
            assert_eq!(Loop::existing_thread_default(), None, "{name}");
            assert_eq!(open_descriptors(), descriptors, "{name}");
        }
    });
}

#[test]
fn a_destructor_may_use_the_loop_when_its_callback_is_dropped_from_outside_or_replaced() {
    isolated(|| {
        for way in ["dropped", "prepare replaced", "expiry replaced", "refused"] {
            let (event_loop, trace) = (Loop::thread_default().unwrap(), Trace::default());
            let mut callback = holding(on_drop(everything(&event_loop, &trace)));
            let source = event_loop.add_defer(|_| Ok(())).unwrap();
            match way {
                "dropped" => drop(event_loop.add_defer(callback).unwrap()),
                "prepare replaced" => {
                    source.set_prepare(callback).unwrap();
                    source.clear_prepare().unwrap();
                }
                "expiry replaced" => {
                    source.set_rate_limit_expiry(callback);
                    source.set_rate_limit_expiry(|_| Ok(()));
                }
                _ => {
                    let (file, source) = (tempfile::tempfile().unwrap(), source.clone());
                    event_loop.add_io(file, Events::IN, move |_, _| callback(&source)).unwrap_err();
                }
            }
            check_all_happened(event_loop, &trace, way);
        }
    });
}

#[test]
fn a_source_that_drops_itself_leaves_at_once_and_is_freed_after_its_callback() {
    let (event_loop, trace, slot) = (new_loop(), Trace::default(), Slot::default());
    let (own, seen, held) = (slot.clone(), trace.clone(), trace.on_drop("freed"));
    let source = event_loop.add_exit(move |source| {
        let (_held, event_loop) = (&held, source.event_loop()?);
        own.take();
        assert_eq!(errno(source.event_loop()), libc::ESTALE);
        event_loop.add_exit(seen.note("next"))?.detach();
        seen.push("returned")
    });
    slot.replace(Some(source.unwrap()));
    event_loop.exit(0).unwrap();
    event_loop.run_to_exit().unwrap();
    assert_eq!(trace.take(), "returned freed next");
}

#[test]
fn the_destructor_of_a_floating_source_may_drop_others_while_the_loop_is_freed() {
    let (event_loop, trace) = (Loop::thread_default().unwrap(), Trace::default());
    let other = event_loop.add_defer(holding(trace.on_drop("other"))).unwrap();
    other.set_floating(true).unwrap();
    let seen = trace.clone();
    let destructor = on_drop(move || {
        assert_eq!(errno(other.set_mode(Mode::On)), libc::ESTALE);
        seen.push(Loop::thread_default().unwrap().iteration()).unwrap();
    });
    event_loop.add_post(holding(destructor)).unwrap().detach();
    settle(&event_loop);
    drop(event_loop);
    assert_eq!(trace.take(), "0 other");
}
