//! Defer, post and exit sources.

use sdev::event::{Clock, Mode, State};

use crate::fixtures::*;

#[test]
fn a_defer_source_runs_once_unless_it_is_on() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let source = trace.defer(&event_loop, "defer");
    assert_eq!(source.mode(), Mode::Oneshot);
    assert_sleeps(&event_loop);
    assert_eq!((trace.take().as_str(), source.mode()), ("defer", Mode::Off));
    assert!(source.is_pending());
    source.set_mode(Mode::On).unwrap();
    step(&event_loop, 2);
    assert_eq!(trace.take(), "defer defer");
}

#[test]
fn a_oneshot_callback_finds_its_source_off_and_may_turn_it_on() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let seen = trace.clone();
    let _source = event_loop.add_defer(move |source| {
        seen.push(format!("{:?}", source.mode()))?;
        if seen.len() < 2 { source.set_mode(Mode::Oneshot) } else { Ok(()) }
    });
    settle(&event_loop);
    assert_eq!(trace.take(), "Off Off");
}

#[test]
fn a_post_source_follows_other_work_and_never_makes_any() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let post = event_loop.add_post(trace.note("post")).unwrap();
    let _other = at(9, event_loop.add_post(trace.note("late")).unwrap());
    assert_sleeps(&event_loop);
    assert_eq!((trace.take().as_str(), post.mode()), ("", Mode::On));
    let _work = ["a", "b"].map(|word| trace.defer(&event_loop, word));
    settle(&event_loop);
    assert_eq!(trace.take(), "a b post late");
    let _post = at(-1, post);
    let _work = ["a", "b"].map(|word| trace.defer(&event_loop, word));
    settle(&event_loop);
    assert_eq!(trace.take(), "a post b post late");
}

#[test]
fn a_post_source_follows_the_callback_that_added_it() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let seen = trace.clone();
    let _source = event_loop.add_defer(move |source| {
        source.event_loop()?.add_post(seen.note("post")).map(|post| post.detach())
    });
    settle(&event_loop);
    assert_eq!(trace.take(), "post");
}

#[test]
fn exit_sources_run_one_a_step_by_priority_and_nothing_else_does() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let add = |priority, word| at(priority, event_loop.add_exit(trace.note(word)).unwrap());
    let sources = [add(5, "d"), add(0, "b"), add(-5, "a"), add(0, "c"), add(0, "off")];
    sources[4].set_mode(Mode::Off).unwrap();
    assert_sleeps(&event_loop);
    let _post = event_loop.add_post(trace.note("post")).unwrap();
    let _due = trace.timer(&event_loop, Clock::Monotonic.now(), "time");
    event_loop.exit(-7).unwrap();
    step(&event_loop, 1);
    assert_eq!((trace.take().as_str(), event_loop.state()), ("a", State::Initial));
    assert_eq!(event_loop.run_to_exit().unwrap(), -7);
    assert_eq!(trace.take(), "b c d");
}

#[test]
fn an_exit_source_that_is_added_during_the_exit_runs_too() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let seen = trace.clone();
    let _first = event_loop.add_exit(move |source| {
        at(-9, source.event_loop()?.add_exit(seen.note("added"))?).detach();
        Err(std::io::Error::other("this does not stop the exit"))
    });
    let _last = at(1, event_loop.add_exit(trace.note("last")).unwrap());
    event_loop.exit(0).unwrap();
    assert_eq!(event_loop.run_to_exit().unwrap(), 0);
    assert_eq!(trace.take(), "added last");
}

#[test]
fn a_defer_source_that_turns_itself_on_again_goes_behind_one_that_it_added() {
    for enables_first in [false, true] {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let seen = trace.clone();
        let _source = event_loop.add_defer(move |source| {
            if seen.len() == 0 {
                if enables_first {
                    source.set_mode(Mode::Oneshot)?;
                }
                seen.defer(&source.event_loop()?, "new").detach();
                source.set_mode(Mode::Oneshot)?;
            }
            seen.push("old")
        });
        settle(&event_loop);
        assert_eq!(trace.take(), "old new old");
    }
}
