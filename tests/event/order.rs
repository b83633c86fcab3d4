//! Priorities, and turns among equals.

use sdev::Priority;
use sdev::event::{Events, Loop, Mode};

use crate::fixtures::*;

#[test]
fn the_smallest_priority_runs_first_whatever_the_kind() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let last = trace.defer(&event_loop, "d");
    assert_eq!(last.priority(), Priority::NORMAL);
    let _sources = (
        at(i64::MAX, last),
        at(1, trace.io(&event_loop, &EventFd::readable(), "c")),
        at(i64::MIN, trace.timer(&event_loop, ms(1), "a")),
        at(-1, trace.defer(&event_loop, "b")),
    );
    settle(&event_loop);
    assert_eq!(trace.take(), "a b c d");
}

#[test]
fn an_urgent_source_overtakes_a_backlog() {
    let (event_loop, eventfd, trace) = (new_loop(), EventFd::new(), Trace::default());
    let _urgent = at(-1, trace.io(&event_loop, &eventfd, "urgent"));
    let _backlog = ["a", "b", "c"].map(|word| trace.io(&event_loop, &EventFd::readable(), word));
    step(&event_loop, 1);
    eventfd.notify();
    settle(&event_loop);
    assert_eq!(trace.take(), "a urgent b c");
}

#[test]
fn a_pending_source_keeps_its_seniority_at_a_new_priority() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let [_a, b, _c, d] = ["a", "b", "c", "d"].map(|word| trace.defer(&event_loop, word));
    let (_b, _d) = (at(0, at(7, b)), at(-1, d));
    settle(&event_loop);
    assert_eq!(trace.take(), "d a b c");
}

#[test]
fn busy_equals_take_turns_and_starve_what_is_less_urgent() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let defers = ["a", "b"].map(|word| trace.defer(&event_loop, word));
    defers.iter().for_each(|source| source.set_mode(Mode::On).unwrap());
    let _io = trace.watch(&event_loop, EventFd::readable(), Events::IN, "io");
    let _idle = at(1, trace.defer(&event_loop, "starved"));
    step(&event_loop, 9);
    assert_eq!(trace.take(), "a b io a b io a b io");
}

#[test]
fn urgent_events_leave_the_rotation_of_a_free_run_as_that_of_single_steps() {
    let turns = |drive: fn(&Loop)| {
        let (event_loop, urgent, trace) = (new_loop(), EventFd::new(), Trace::default());
        let _urgent = at(-1, trace.io(&event_loop, &urgent, "urgent"));
        for number in 0..50 {
            let (urgent, trace) = (urgent.clone(), trace.clone());
            let busy = event_loop.add_io(EventFd::readable(), Events::IN, move |source, _| {
                match trace.len() {
                    2000 => source.event_loop()?.exit(0)?,
                    length if length % 37 == 0 => urgent.notify(),
                    _ => {}
                }
                trace.push(number)
            });
            busy.unwrap().detach();
        }
        drive(&event_loop);
        trace.take()
    };
    assert_eq!(turns(|it| drop(it.run_to_exit())), turns(|it| while it.run(None).is_ok() {}));
}
