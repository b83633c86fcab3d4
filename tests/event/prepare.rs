//! Callbacks that run before the loop waits.

use std::time::Duration;

use sdev::event::{Io, Loop, Mode, Source};

use crate::fixtures::*;

fn prepared(event_loop: &Loop, trace: &Trace, priority: i64, word: &'static str) -> Source<Io> {
    let source = at(priority, trace.io(event_loop, &EventFd::new(), "never"));
    source.set_prepare(trace.note(word)).unwrap();
    source
}

#[test]
fn each_source_that_is_on_is_prepared_once_an_iteration_newcomers_first() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let iterate = || {
        assert!(!event_loop.run(AT_ONCE).unwrap());
        trace.take()
    };
    let (b, a) = (prepared(&event_loop, &trace, 2, "b"), prepared(&event_loop, &trace, 1, "a"));
    assert_eq!(iterate(), "a b");
    let _c = prepared(&event_loop, &trace, 3, "c");
    assert_eq!([iterate(), iterate()], ["c a b", "a b c"]);
    a.set_mode(Mode::Off).unwrap();
    b.clear_prepare().unwrap();
    assert_eq!(iterate(), "c");
    event_loop.exit(0).unwrap();
    event_loop.run_to_exit().unwrap();
    assert_eq!(trace.take(), "");
}

#[test]
fn a_prepare_callback_may_install_another_and_replace_itself() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let (source, seen) = (prepared(&event_loop, &trace, 0, "replaced"), trace.clone());
    let installed = source.set_prepare(move |source| {
        prepared(&source.event_loop()?, &seen, 1, "other").detach();
        source.set_prepare(seen.note("second"))?;
        seen.push("first")
    });
    installed.unwrap();
    (0..2).for_each(|_| assert!(!event_loop.run(AT_ONCE).unwrap()));
    assert_eq!(trace.take(), "first other second other");
}

#[test]
fn what_a_prepare_callback_does_counts_for_the_wait_that_follows() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let timer = trace.timer(&event_loop, Duration::MAX, "time");
    timer.set_prepare(|timer| timer.set_deadline(Duration::ZERO)).unwrap();
    run_until(&event_loop, || trace.len() == 1);

    let source = prepared(&event_loop, &trace, 0, "replaced");
    source.set_prepare(|source| source.event_loop()?.exit(8)).unwrap();
    assert_eq!(event_loop.run_to_exit().unwrap(), 8);
}

#[test]
fn a_failing_prepare_callback_turns_its_source_off() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let source = trace.defer(&event_loop, "never");
    source.set_prepare(|_| Err(std::io::Error::other("on purpose"))).unwrap();
    settle(&event_loop);
    assert_eq!((source.mode(), trace.take().as_str()), (Mode::Off, ""));
}
