//! Ten times as many sources cost about ten times as much.

use std::cell::Cell;
use std::rc::Rc;

use sdev::event::{Defer, FileEvents, Loop, Mode, RateLimit, Source};

use crate::fixtures::*;
use crate::support::assert_linear;

/// `n` defer sources in a random order, and the count of their runs.
fn defers(event_loop: &Loop, n: usize) -> (Vec<Source<Defer>>, Rc<Cell<usize>>) {
    let runs = Rc::new(Cell::new(0));
    let add = |_| {
        let runs = Rc::clone(&runs);
        let count = move |_: &Source<Defer>| {
            runs.set(runs.get() + 1);
            Ok(())
        };
        event_loop.add_defer(count).unwrap()
    };
    let mut sources: Vec<_> = (0..n).map(add).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut sources);
    (sources, runs)
}

fn run_until_idle(event_loop: &Loop) {
    event_loop.set_exit_on_idle(true);
    event_loop.run_to_exit().unwrap();
}

#[test]
fn sources_that_return_from_a_rate_limit_in_any_order() {
    assert_linear(1500, |n| {
        let event_loop = new_loop();
        let (sources, runs) = defers(&event_loop, n);
        for source in &sources {
            source.set_mode(Mode::On).unwrap();
            source.set_rate_limit(Some(RateLimit { interval: HOUR, burst: 1 })).unwrap();
        }
        settle(&event_loop);
        for source in &sources {
            assert!(source.leave_rate_limit().unwrap());
            source.set_mode(Mode::Oneshot).unwrap();
        }
        run_until_idle(&event_loop);
        assert_eq!(runs.get(), 2 * n);
    });
}

#[test]
fn sources_that_each_have_a_priority_of_their_own() {
    assert_linear(4000, |n| {
        let event_loop = new_loop();
        let (sources, runs) = defers(&event_loop, n);
        let _sources: Vec<_> = (0..).zip(sources).map(|(rank, source)| at(rank, source)).collect();
        run_until_idle(&event_loop);
        assert_eq!(runs.get(), n);
    });
}

#[test]
fn exit_sources_that_are_turned_on_in_any_order() {
    assert_linear(1500, |n| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let mut sources: Vec<_> =
            (0..n).map(|_| event_loop.add_exit(trace.note("exit")).unwrap()).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut sources);
        for mode in [Mode::Off, Mode::Oneshot] {
            sources.iter().for_each(|source| source.set_mode(mode).unwrap());
        }
        run_until_idle(&event_loop);
        assert_eq!(trace.len(), n);
    });
}

#[test]
fn post_sources_that_wait_behind_as_many_callbacks() {
    assert_linear(500, |n| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let _posts: Vec<_> =
            (0..n).map(|_| at(1, event_loop.add_post(trace.note("post")).unwrap())).collect();
        let (_sources, runs) = defers(&event_loop, n);
        run_until_idle(&event_loop);
        assert_eq!((runs.get(), trace.len()), (n, n));
    });
}

#[test]
fn inotify_sources_on_one_file() {
    let directory = tempfile::tempdir().unwrap();
    assert_linear(1000, |n| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let add = |_| {
            let trace = trace.clone();
            let source =
                event_loop.add_inotify(directory.path(), FileEvents::CREATE, move |_, _| {
                    trace.push("new")
                });
            // Each source holds a descriptor until the next iteration.
            settle(&event_loop);
            source.unwrap()
        };
        let _sources: Vec<_> = (0..n).map(add).collect();
        tempfile::NamedTempFile::new_in(directory.path()).unwrap();
        settle(&event_loop);
        assert_eq!(trace.len(), n);
    });
}

#[test]
fn sources_keep_their_order_when_the_table_shrinks_around_them() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let _early = [trace.defer(&event_loop, "a"), trace.defer(&event_loop, "b")];
    let _post = at(1, event_loop.add_post(trace.note("post")).unwrap());
    drop(defers(&event_loop, 5000));
    let _late = trace.defer(&event_loop, "c");
    settle(&event_loop);
    assert_eq!(trace.take(), "a b c post");
}
