//! Sources that wait for a time.

use std::time::Duration;

use libc::{EOPNOTSUPP, EPERM};
use sdev::event::{Clock, Loop, Mode};

use crate::fixtures::*;
use crate::support::{isolated, open_descriptors};

/// All five, less the alarm clocks if this machine or user has none.
fn clocks() -> Vec<Clock> {
    let mut clocks = vec![Clock::Monotonic, Clock::Boottime, Clock::Realtime];
    for alarm in [Clock::BoottimeAlarm, Clock::RealtimeAlarm] {
        match new_loop().add_time(alarm, Duration::MAX, EXACT, |_, _| Ok(())) {
            Ok(_) => clocks.push(alarm),
            refused => assert!([EOPNOTSUPP, EPERM].contains(&errno(refused))),
        }
    }
    clocks
}

fn fires_with(event_loop: &Loop, clock: Clock, deadline: Duration, accuracy: Duration) -> Trace {
    let trace = Trace::default();
    let seen = trace.clone();
    let timer = event_loop.add_time(clock, deadline, accuracy, move |_, given| {
        assert!(given == deadline && clock.now() >= deadline, "{clock:?}");
        seen.push("fired")
    });
    timer.unwrap().detach();
    trace
}

#[test]
fn a_timer_fires_once_and_never_early_on_every_clock() {
    for clock in clocks() {
        let event_loop = new_loop();
        let trace = fires_with(&event_loop, clock, event_loop.now(clock) + ms(10), ms(1));
        run_until(&event_loop, || trace.len() == 1);
        assert_sleeps(&event_loop);
        assert_eq!(trace.take(), "fired");
    }
}

#[test]
fn zero_fires_at_once_and_the_largest_time_never_on_every_clock() {
    for clock in clocks() {
        for accuracy in [Duration::ZERO, Duration::from_nanos(1), Duration::MAX] {
            let event_loop = new_loop();
            let never = event_loop.add_time(clock, Duration::MAX, accuracy, |_, _| panic!());
            let late =
                event_loop.add_time_relative(clock, Duration::MAX, accuracy, |_, _| panic!());
            let (never, late) = (never.unwrap(), late.unwrap());
            assert_eq!((never.deadline(), late.deadline()), (Duration::MAX, Duration::MAX));
            let far = Duration::from_micros(u64::MAX - 1);
            let _far = event_loop.add_time(clock, far, accuracy, |_, _| panic!()).unwrap();
            let trace = fires_with(&event_loop, clock, Duration::ZERO, accuracy);
            run_until(&event_loop, || trace.len() == 1);
            late.set_deadline_relative(Duration::MAX).unwrap();
            assert_sleeps(&event_loop);
        }
    }
}

#[test]
fn a_timer_tells_its_settings() {
    let event_loop = new_loop();
    event_loop.run(AT_ONCE).unwrap();
    let woke = event_loop.now(Clock::Boottime);
    let timer = event_loop.add_time_relative(Clock::Boottime, HOUR, Duration::ZERO, |_, _| Ok(()));
    let timer = timer.unwrap();
    assert_eq!((timer.clock(), timer.mode()), (Clock::Boottime, Mode::Oneshot));
    assert_eq!((timer.deadline(), timer.accuracy()), (woke + HOUR, ms(250)));
    timer.set_deadline_relative(Duration::from_nanos(1)).unwrap();
    timer.set_accuracy(ms(7)).unwrap();
    assert_eq!((timer.deadline(), timer.accuracy()), (woke + EXACT, ms(7)));
}

#[test]
fn timers_that_are_due_together_run_by_deadline_and_then_as_they_were_set() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let timers = [(3, "e"), (2, "d"), (2, "b"), (1, "a"), (2, "c")]
        .map(|(deadline, word)| trace.timer(&event_loop, ms(deadline), word));
    timers[1].set_deadline(ms(2)).unwrap();
    run_until(&event_loop, || trace.len() == 5);
    assert_eq!(trace.take(), "a b c d e");
}

#[test]
fn a_timer_that_is_on_fires_in_every_iteration_until_it_is_moved() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let timer = trace.timer(&event_loop, ms(1), "tick");
    timer.set_mode(Mode::On).unwrap();
    run_until(&event_loop, || trace.len() == 3);
    assert_eq!(event_loop.iteration(), 3);
    timer.set_deadline_relative(HOUR).unwrap();
    assert_sleeps(&event_loop);
}

#[test]
fn moving_a_timer_discards_its_event_and_does_not_turn_it_on() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let timer = trace.timer(&event_loop, Duration::ZERO, "time");
    learn(&event_loop);
    assert!(timer.is_pending());
    timer.set_deadline_relative(HOUR).unwrap();
    assert!(!timer.is_pending() && event_loop.dispatch().unwrap());
    timer.set_mode(Mode::Off).unwrap();
    timer.set_deadline(Duration::ZERO).unwrap();
    assert_sleeps(&event_loop);
    assert_eq!(trace.take(), "");
    timer.set_mode(Mode::Oneshot).unwrap();
    run_until(&event_loop, || trace.len() == 1);
}

#[test]
fn a_lax_timer_lets_the_loop_sleep_and_shares_any_wake_up_after_its_deadline() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let lax = trace.timer(&event_loop, Clock::Monotonic.now() + ms(1), "lax");
    lax.set_accuracy(HOUR).unwrap();
    assert!(!event_loop.prepare().unwrap());
    assert!(!is_readable(&event_loop, ms(20)));
    assert!(event_loop.wait(AT_ONCE).unwrap() && event_loop.dispatch().unwrap());
    assert_eq!(trace.take(), "lax");
}

#[test]
fn dropping_the_nearest_timer_leaves_the_later_ones() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let now = Clock::Monotonic.now();
    let near = trace.timer(&event_loop, now + ms(5), "near");
    let _far = trace.timer(&event_loop, now + ms(20), "far");
    assert!(!event_loop.prepare().unwrap());
    drop(near);
    if event_loop.wait(AT_ONCE).unwrap() {
        event_loop.dispatch().unwrap();
    }
    run_until(&event_loop, || trace.len() == 1);
    assert_eq!(trace.take(), "far");
}

#[test]
fn a_thousand_timers_share_one_descriptor_and_a_few_wake_ups() {
    isolated(|| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let (descriptors, now) = (open_descriptors(), Clock::Monotonic.now());
        for index in 0..1000 {
            let timer = trace.timer(&event_loop, now + ms(index) / 2, "time");
            timer.set_accuracy(Duration::ZERO).unwrap();
            timer.detach();
        }
        assert_eq!(open_descriptors(), descriptors + 1);
        event_loop.set_exit_on_idle(true);
        event_loop.run_to_exit().unwrap();
        assert_eq!(trace.len(), 1000);
        assert!(event_loop.wake_ups() <= 4, "{}", event_loop.wake_ups());
    });
}
