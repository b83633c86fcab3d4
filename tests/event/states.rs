//! The phases of an iteration, the exit, and what each state refuses.

use std::time::{Duration, Instant};

use libc::{EBUSY, ESTALE};
use sdev::Priority;
use sdev::event::{Clock, Events, Loop, Mode, Source, State};

use crate::fixtures::*;
use crate::support::{fail_system_call, isolated, on_drop};

#[test]
fn each_phase_needs_the_state_that_the_last_one_left() {
    let (event_loop, eventfd, trace) = (new_loop(), EventFd::new(), Trace::default());
    let _source = trace.io(&event_loop, &eventfd, "io");
    assert_eq!((event_loop.state(), event_loop.iteration()), (State::Initial, 0));
    assert_eq!([errno(event_loop.wait(AT_ONCE)), errno(event_loop.dispatch())], [EBUSY; 2]);

    assert!(!event_loop.prepare().unwrap());
    assert_eq!((event_loop.state(), event_loop.iteration()), (State::Armed, 1));
    assert_eq!([errno(event_loop.prepare()), errno(event_loop.dispatch())], [EBUSY; 2]);
    assert_eq!([errno(event_loop.run(AT_ONCE)), errno(event_loop.run_to_exit())], [EBUSY; 2]);
    assert!(!event_loop.wait(AT_ONCE).unwrap());
    assert_eq!(event_loop.state(), State::Initial);

    eventfd.notify();
    assert!(!event_loop.prepare().unwrap());
    assert!(event_loop.wait(None).unwrap());
    assert_eq!(event_loop.state(), State::Pending);
    assert_eq!([errno(event_loop.prepare()), errno(event_loop.wait(AT_ONCE))], [EBUSY; 2]);
    assert_eq!(trace.take(), "");
    assert!(event_loop.dispatch().unwrap());
    assert_eq!((event_loop.state(), event_loop.iteration()), (State::Initial, 2));
    assert_eq!(trace.take(), "io");
}

#[test]
fn callbacks_see_their_phase_and_cannot_step_their_own_loop() {
    fn report<K: sdev::event::Kind>(
        trace: &Trace,
    ) -> impl FnMut(&Source<K>) -> std::io::Result<()> + use<K> {
        let trace = trace.clone();
        move |source| {
            let own = source.event_loop()?;
            let steps = [own.prepare(), own.wait(AT_ONCE), own.dispatch(), own.run(AT_ONCE)];
            assert_eq!((steps.map(errno), errno(own.run_to_exit())), ([EBUSY; 4], EBUSY));
            assert!(!Loop::new()?.run(AT_ONCE)?);
            trace.push(format!("{:?}", own.state()))
        }
    }
    let (event_loop, trace) = (new_loop(), Trace::default());
    let defer = event_loop.add_defer(report(&trace)).unwrap();
    defer.set_prepare(report(&trace)).unwrap();
    let _exit = event_loop.add_exit(report(&trace)).unwrap();
    event_loop.set_exit_on_idle(true);
    assert_eq!(event_loop.run_to_exit().unwrap(), 0);
    assert_eq!(trace.take(), "Preparing Running Exiting");
}

#[test]
fn a_finished_loop_refuses_changes_and_still_answers() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let io = trace.io(&event_loop, &EventFd::new(), "io");
    let timer = trace.timer(&event_loop, Duration::MAX, "time");
    event_loop.exit(5).unwrap();
    assert!(event_loop.prepare().unwrap());
    assert!(!event_loop.dispatch().unwrap());
    assert_eq!((event_loop.state(), event_loop.exit_code()), (State::Finished, Some(5)));

    let steps = [event_loop.prepare(), event_loop.wait(AT_ONCE), event_loop.dispatch()];
    assert_eq!(steps.map(errno), [ESTALE; 3]);
    assert_eq!(errno(event_loop.run_to_exit()), EBUSY);
    let changes = [
        event_loop.exit(6),
        event_loop.add_defer(|_| Ok(())).map(drop),
        event_loop.set_signal_exit(true).map(drop),
        io.set_mode(Mode::Oneshot),
        io.set_priority(Priority::IDLE),
        io.set_events(Events::OUT),
        io.set_prepare(|_| Ok(())),
        timer.set_deadline(HOUR),
    ];
    assert_eq!(changes.map(errno), [ESTALE; 8]);
    io.set_mode(Mode::Off).unwrap();
    assert_eq!(io.mode(), Mode::On);
}

#[test]
fn an_exit_request_overtakes_what_is_pending_and_the_last_code_wins() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let _pending = trace.defer(&event_loop, "defer");
    let _exit = event_loop.add_exit(|source| source.event_loop()?.exit(9)).unwrap();
    learn(&event_loop);
    assert_eq!(event_loop.exit_code(), None);
    event_loop.exit(1).unwrap();
    assert!(event_loop.dispatch().unwrap());
    assert_eq!(event_loop.run_to_exit().unwrap(), 9);
    assert_eq!((trace.take().as_str(), event_loop.iteration()), ("", 2));
}

#[test]
fn now_is_the_present_until_the_first_wake_up_and_then_stands_still() {
    let event_loop = new_loop();
    for clock in [Clock::Monotonic, Clock::Boottime, Clock::Realtime, Clock::BoottimeAlarm] {
        assert_eq!(event_loop.woke_at(clock), None);
        assert!(event_loop.now(clock).abs_diff(clock.now()) < PATIENCE);
    }
    event_loop.run(AT_ONCE).unwrap();
    let woke = event_loop.woke_at(Clock::Monotonic).unwrap();
    std::thread::sleep(ms(2));
    assert_eq!(event_loop.now(Clock::Monotonic), woke);
    event_loop.run(AT_ONCE).unwrap();
    assert!(event_loop.now(Clock::Monotonic) >= woke + ms(2));
}

fn check_timeouts() {
    let (event_loop, eventfd, trace) = (new_loop(), EventFd::new(), Trace::default());
    let _source = trace.io(&event_loop, &eventfd, "io");
    for timeout in [Duration::from_nanos(1), Duration::from_micros(1500), ms(3)] {
        let start = Instant::now();
        assert!(!event_loop.run(Some(timeout)).unwrap());
        assert!(start.elapsed() >= timeout);
    }
    for timeout in [Duration::MAX, Duration::from_secs(u64::MAX), HOUR + EXACT] {
        eventfd.notify();
        assert!(event_loop.run(Some(timeout)).unwrap());
    }
    assert_eq!(trace.take(), "io io io");
}

#[test]
fn a_wait_lasts_its_timeout_however_short_or_long() {
    check_timeouts();
}

#[test]
fn timeouts_work_without_the_timer_for_the_last_millisecond() {
    isolated(|| {
        fail_system_call(libc::SYS_timerfd_create, libc::ENOSYS);
        check_timeouts();
    });
}

#[test]
fn a_loop_works_in_a_destructor_during_a_panic() {
    let trace = Trace::default();
    let seen = trace.clone();
    let guard = on_drop(move || {
        let event_loop = new_loop();
        let _source = seen.defer(&event_loop, "ran");
        let _ = event_loop.prepare().and_then(|_| event_loop.dispatch());
    });
    let unwinding = std::panic::AssertUnwindSafe(move || {
        let _guard = guard;
        panic!("on purpose");
    });
    assert!(std::panic::catch_unwind(unwinding).is_err());
    assert_eq!(trace.take(), "ran");
}

#[test]
fn exit_on_idle_waits_for_every_source_but_post_and_exit() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    assert!(!event_loop.exits_on_idle());
    event_loop.set_exit_on_idle(true);
    assert!(event_loop.exits_on_idle());
    let never = trace.timer(&event_loop, Duration::MAX, "never");
    let _post = event_loop.add_post(trace.note("post")).unwrap();
    let _exit = event_loop.add_exit(trace.note("exit")).unwrap();
    assert_sleeps(&event_loop);
    never.set_mode(Mode::Off).unwrap();
    let _timer = trace.timer(&event_loop, Clock::Monotonic.now() + ms(5), "time");
    assert_eq!(event_loop.run_to_exit().unwrap(), 0);
    assert_eq!(trace.take(), "time post exit");
}

#[test]
fn exit_on_idle_waits_for_tasks() {
    let (event_loop, trace) = (Loop::thread_default().unwrap(), Trace::default());
    event_loop.set_exit_on_idle(true);
    let seen = trace.clone();
    drop(sdev::spawn(async move {
        sdev::time::sleep(ms(5)).await;
        seen.push("rested")
    }));
    assert_eq!(event_loop.run_to_exit().unwrap(), 0);
    assert_eq!(trace.take(), "rested");
}
