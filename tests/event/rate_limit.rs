//! Rate limits and their expiry.

use std::io::Error;
use std::time::{Duration, Instant};

use sdev::Priority;
use sdev::event::{Events, Limitable, Loop, Mode, RateLimit, Source};
use sdev::signal::Signal;

use crate::fixtures::*;
use crate::support::{block, isolated};

const WINDOW: Duration = ms(40);

fn limited<K: Limitable>(interval: Duration, burst: u32, source: Source<K>) -> Source<K> {
    source.set_rate_limit(Some(RateLimit { interval, burst })).unwrap();
    source.set_mode(Mode::On).unwrap();
    source
}

#[test]
fn the_run_after_the_burst_is_held_with_its_event() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let source = limited(HOUR, 2, trace.watch(&event_loop, EventFd::readable(), Events::IN, "io"));
    let _post = at(-1, event_loop.add_post(trace.note("post")).unwrap());
    source.set_rate_limit_expiry(trace.note("expired"));
    assert_eq!(source.rate_limit(), Some(RateLimit { interval: HOUR, burst: 2 }));
    step(&event_loop, 4);
    assert!(!source.is_rate_limited() && !source.leave_rate_limit().unwrap());
    assert_sleeps(&event_loop);
    assert_eq!(trace.take(), "io post io post");
    assert!(source.is_rate_limited() && source.is_pending() && source.mode() == Mode::On);

    assert!(source.leave_rate_limit().unwrap());
    assert_sleeps(&event_loop);
    assert_eq!(trace.take(), "io post io post");
    source.set_rate_limit(None).unwrap();
    step(&event_loop, 10);
    assert!(!trace.take().contains("expired"));
}

#[test]
fn a_zero_window_or_burst_is_no_limit_and_the_largest_window_never_ends() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    for (interval, burst) in [(Duration::ZERO, 1), (HOUR, 0)] {
        let source = limited(interval, burst, trace.defer(&event_loop, "run"));
        step(&event_loop, 3);
        assert_eq!((source.rate_limit(), trace.take().as_str()), (None, "run run run"));
    }
    let source = limited(Duration::MAX, 1, trace.defer(&event_loop, "run"));
    assert_sleeps(&event_loop);
    assert_eq!((source.is_rate_limited(), trace.take().as_str()), (true, "run"));
    let _shortest = limited(Duration::from_nanos(1), 1, source);
    run_until(&event_loop, || trace.len() == 3);
}

/// `add` gives a source that is always ready.
fn check_resumes<K: Limitable>(add: impl Fn(&Loop, &Trace) -> Source<K>) {
    let disturbances: [fn(&Source<K>); 4] = [
        |_| {},
        |source| source.set_priority(Priority::IMPORTANT).unwrap(),
        |source| source.set_mode(Mode::Oneshot).unwrap(),
        |source| {
            source.set_mode(Mode::Off).unwrap();
            source.event_loop().unwrap().run(AT_ONCE).unwrap();
            source.set_mode(Mode::On).unwrap();
        },
    ];
    for disturb in disturbances {
        let (event_loop, trace, start) = (new_loop(), Trace::default(), Instant::now());
        let dropped = limited(WINDOW / 2, 1, event_loop.add_defer(|_| Ok(())).unwrap());
        let source = limited(WINDOW, 1, add(&event_loop, &trace));
        run_until(&event_loop, || source.is_rate_limited());
        let (runs, iterations) = (trace.len(), event_loop.iteration());
        drop(dropped);
        disturb(&source);
        run_until(&event_loop, || trace.len() > runs);
        assert!(start.elapsed() >= WINDOW && event_loop.iteration() < iterations + 10);
    }
}

#[test]
fn every_kind_resumes_when_its_window_ends_however_it_is_changed_meanwhile() {
    isolated(|| {
        check_resumes(|event_loop, trace| trace.defer(event_loop, "defer"));
        check_resumes(|event_loop, trace| {
            trace.watch(event_loop, EventFd::readable(), Events::IN, "io")
        });
        check_resumes(|event_loop, trace| trace.timer(event_loop, ms(1), "time"));
        let signal = Signal::realtime(0).unwrap();
        block(signal);
        (0..200).for_each(|_| raise(signal));
        check_resumes(|event_loop, trace| trace.signal(event_loop, signal));
    });
}

#[test]
fn a_free_running_loop_keeps_to_the_rate() {
    let (event_loop, trace, start) = (new_loop(), Trace::default(), Instant::now());
    let seen = trace.clone();
    let source = event_loop.add_io(EventFd::readable(), Events::IN, move |source, _| {
        seen.push("io")?;
        if seen.len() == 10 { source.event_loop()?.exit(0) } else { Ok(()) }
    });
    let _source = limited(WINDOW, 3, source.unwrap());
    event_loop.run_to_exit().unwrap();
    assert!(start.elapsed() >= 3 * WINDOW && event_loop.iteration() < 30);
}

#[test]
fn the_expiry_callback_runs_in_the_wait_and_before_the_source() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let (source, seen) = (limited(WINDOW, 1, trace.defer(&event_loop, "run")), trace.clone());
    source.set_rate_limit_expiry(move |source| {
        assert!(!source.is_rate_limited());
        seen.push(format!("{:?}", source.event_loop()?.state()))
    });
    run_until(&event_loop, || source.is_rate_limited());
    trace.take();
    run_until(&event_loop, || trace.len() == 2);
    assert_eq!(trace.take(), "Armed run");

    source.clear_rate_limit_expiry();
    run_until(&event_loop, || trace.len() == 2);
    assert_eq!(trace.take(), "run run");
    source.set_rate_limit_expiry(|_| Err(Error::other("on purpose")));
    run_until(&event_loop, || source.mode() == Mode::Off);
}

#[test]
fn an_expiry_while_the_loop_prepares_does_not_put_it_to_sleep() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let source = limited(WINDOW, 1, trace.defer(&event_loop, "limited"));
    source.set_rate_limit_expiry(trace.note("expired"));
    run_until(&event_loop, || source.is_rate_limited());
    trace.take();
    std::thread::sleep(WINDOW);
    let _pending = at(-1, trace.defer(&event_loop, "pending"));
    assert!(event_loop.prepare().unwrap() && event_loop.dispatch().unwrap());
    assert_eq!(trace.take(), "expired pending");
}

#[test]
fn a_source_whose_descriptor_was_taken_during_its_limit_is_turned_off() {
    let (event_loop, eventfd, trace) = (new_loop(), EventFd::readable(), Trace::default());
    let source = limited(WINDOW, 1, trace.watch(&event_loop, eventfd.clone(), Events::IN, "io"));
    run_until(&event_loop, || source.is_rate_limited());
    let _usurper = trace.io(&event_loop, &eventfd, "usurper");
    assert_eq!(errno(source.leave_rate_limit()), libc::EEXIST);
    run_until(&event_loop, || source.mode() == Mode::Off);
    assert_sleeps(&event_loop);
}
