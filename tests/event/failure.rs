//! Callbacks that fail, panic or hold the loop, and how logs name them.

use std::io::Error;
use std::panic::{AssertUnwindSafe, catch_unwind};

use log::Level;
use sdev::event::{Defer, Loop, Mode, RateLimit, Source, State};

use crate::fixtures::*;
use crate::support::{capture_logs, isolated_within, on_drop, single_threaded, stderr_of};

#[test]
fn a_failing_callback_is_turned_off_and_logged_and_the_loop_goes_on() {
    let (event_loop, trace, logs) = (new_loop(), Trace::default(), capture_logs());
    let source = event_loop.add_defer(|source| {
        source.set_mode(Mode::On)?;
        Err(Error::other("the disk is full"))
    });
    let source = source.unwrap();
    assert_eq!(source.description(), None);
    source.set_description(Some("flush\nforged line"));
    assert_eq!(source.description().unwrap(), "flush\nforged line");
    let _next = trace.defer(&event_loop, "next");
    settle(&event_loop);
    assert_eq!((source.mode(), trace.take().as_str()), (Mode::Off, "next"));
    assert_eq!(event_loop.exit_code(), None);

    let [(Level::Warn, line)] = &logs.records()[..] else { panic!("{:?}", logs.records()) };
    let start = format!(r#"defer source "flush\nforged line" added at {}:"#, file!());
    assert!(line.starts_with(&start) && line.ends_with("the disk is full"), "{line}");
    source.set_description(None);
    assert_eq!(source.description(), None);
}

#[test]
fn exit_on_failure_makes_the_errno_the_exit_code() {
    for (errno, code) in [(Some(libc::ENOSPC), -libc::ENOSPC), (None, -libc::EIO)] {
        let (event_loop, logs) = (new_loop(), capture_logs());
        let error = move || errno.map_or(Error::other("no errno"), Error::from_raw_os_error);
        let source = event_loop.add_defer(move |_| Err(error())).unwrap();
        assert!(!source.exits_on_failure());
        source.set_exit_on_failure(true);
        assert!(source.exits_on_failure());
        assert_eq!(event_loop.run_to_exit().unwrap(), code);
        assert_eq!(logs.records()[0].0, Level::Error);
    }
}

#[test]
fn a_panic_comes_out_at_once_turns_its_source_off_and_leaves_the_loop_valid() {
    fn explode(_: &Source<Defer>) -> std::io::Result<()> {
        panic!("on purpose")
    }
    let places: [fn(&Loop) -> Source<Defer>; 3] = [
        |event_loop| event_loop.add_defer(explode).unwrap(),
        |event_loop| {
            let source = event_loop.add_defer(|_| Ok(())).unwrap();
            source.set_prepare(explode).unwrap();
            source
        },
        |event_loop| {
            let source = event_loop.add_defer(|_| Ok(())).unwrap();
            source.set_rate_limit(Some(RateLimit { interval: ms(50), burst: 1 })).unwrap();
            source.set_rate_limit_expiry(explode);
            source
        },
    ];
    let drivers: [fn(&Loop); 2] = [|it| drop(it.run_to_exit()), |it| while it.run(None).is_ok() {}];
    isolated_within(PATIENCE, || {
        for (place, drive) in places.iter().flat_map(|place| drivers.map(|it| (place, it))) {
            let (event_loop, trace) = (new_loop(), Trace::default());
            let source = place(&event_loop);
            source.set_mode(Mode::On).unwrap();
            let panic = catch_unwind(AssertUnwindSafe(|| drive(&event_loop))).unwrap_err();
            assert_eq!(panic.downcast_ref(), Some(&"on purpose"));
            assert_eq!((source.mode(), event_loop.state()), (Mode::Off, State::Initial));
            let _next = trace.defer(&event_loop, "next");
            assert_sleeps(&event_loop);
            assert_eq!(trace.take(), "next");
        }
    });
}

#[test]
fn the_exit_goes_on_after_an_exit_source_has_panicked() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let _first = event_loop.add_exit(|_| panic!("on purpose")).unwrap();
    let _second = event_loop.add_exit(trace.note("second")).unwrap();
    event_loop.exit(4).unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| event_loop.run_to_exit())).is_err());
    assert_eq!((event_loop.run_to_exit().unwrap(), trace.take().as_str()), (4, "second"));
}

#[test]
fn a_panic_in_dropping_a_callback_leaves_the_loop_valid_and_drops_nothing_twice() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let held = (trace.on_drop("dropped"), on_drop(|| panic!("on purpose")));
    let source = event_loop.add_defer(move |source| {
        let _held = &held;
        source.set_floating(false)
    });
    source.unwrap().detach();
    let _next = trace.defer(&event_loop, "next");
    assert!(catch_unwind(AssertUnwindSafe(|| event_loop.run_to_exit())).is_err());
    settle(&event_loop);
    assert_eq!(trace.take(), "dropped next");
}

#[test]
fn a_callback_that_holds_the_loop_is_named() {
    let (event_loop, logs) = (new_loop(), capture_logs());
    let slow = event_loop.add_defer(|_| {
        std::thread::sleep(ms(5));
        Ok(())
    });
    let slow = slow.unwrap();
    slow.set_description(Some("slow"));
    for (threshold, named) in [(None, false), (Some(HOUR), false), (Some(ms(1)), true)] {
        event_loop.set_stall_warning(threshold);
        slow.set_mode(Mode::Oneshot).unwrap();
        settle(&event_loop);
        assert_eq!(logs.contains("\"slow\"") && logs.contains("held the loop"), named);
    }
}

/// Runs a callback that fails, and checks that the loop goes on.
fn fail_and_go_on() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let source = event_loop.add_defer(|_| Err(Error::other("the disk is full"))).unwrap();
    source.set_description(Some("flush"));
    let _next = trace.defer(&event_loop, "next");
    settle(&event_loop);
    assert_eq!((source.mode(), trace.take().as_str()), (Mode::Off, "next"));
}

#[test]
fn a_failure_goes_to_standard_error_without_a_logger_or_with_one_that_panics() {
    struct Panicking;
    impl log::Log for Panicking {
        fn enabled(&self, _: &log::Metadata<'_>) -> bool {
            true
        }
        fn log(&self, _: &log::Record<'_>) {
            panic!("the logger is broken");
        }
        fn flush(&self) {}
    }

    single_threaded(|| {
        let start = format!(r#"sdev: defer source "flush" added at {}:"#, file!());
        let is_told = |line: &str| line.starts_with(&start) && line.ends_with("the disk is full");
        let stderr = stderr_of(fail_and_go_on);
        assert!(is_told(stderr.trim_end()), "{stderr}");
        let stderr = stderr_of(|| {
            log::set_logger(&Panicking).unwrap();
            log::set_max_level(log::LevelFilter::Trace);
            fail_and_go_on();
        });
        assert!(stderr.lines().any(is_told), "{stderr}");
    });
}
