//! Driving the loop from outside, by its descriptor.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use futures::channel::oneshot;
use sdev::event::{Clock, FileEvents, Loop, Mode, RateLimit};
use sdev::signal::Signal;

use crate::fixtures::*;
use crate::support::isolated;

/// Runs until `prepare` finds nothing and the descriptor is quiet, and leaves the loop armed.
fn arm(event_loop: &Loop) {
    loop {
        if event_loop.prepare().unwrap() {
            event_loop.dispatch().unwrap();
        } else if is_readable(event_loop, Duration::ZERO) {
            finish_iteration(event_loop);
        } else {
            return;
        }
    }
}

#[track_caller]
fn finish_iteration(event_loop: &Loop) {
    assert!(is_readable(event_loop, PATIENCE), "the descriptor shows no work");
    if event_loop.wait(AT_ONCE).unwrap() {
        event_loop.dispatch().unwrap();
    }
}

/// Drives an armed loop until so many words have been left, and arms it again.
#[track_caller]
fn drive(event_loop: &Loop, trace: &Trace, words: usize) -> String {
    while trace.len() < words {
        finish_iteration(event_loop);
        arm(event_loop);
    }
    trace.take()
}

#[test]
fn the_descriptor_shows_io_timers_signals_and_the_end_of_a_limit() {
    isolated(|| {
        let (event_loop, eventfd, trace) = (new_loop(), EventFd::new(), Trace::default());
        let io = trace.io(&event_loop, &eventfd, "io");
        let _signal = trace.signal(&event_loop, Signal::USR1);
        let _timer = trace.timer(&event_loop, Clock::Monotonic.now() + ms(20), "time");
        arm(&event_loop);
        assert_eq!(drive(&event_loop, &trace, 1), "time");
        raise(Signal::USR1);
        assert_eq!(drive(&event_loop, &trace, 1), "USR1");
        io.set_rate_limit(Some(RateLimit { interval: ms(20), burst: 1 })).unwrap();
        for _ in 0..3 {
            eventfd.notify();
            assert_eq!(drive(&event_loop, &trace, 1), "io");
        }
        io.set_mode(Mode::Off).unwrap();
        assert!(!is_readable(&event_loop, ms(30)));
    });
}

#[test]
fn prepare_tells_of_events_that_are_buffered() {
    let (event_loop, trace) = (new_loop(), Trace::default());
    let (directory, seen) = (tempfile::tempdir().unwrap(), trace.clone());
    let source = event_loop.add_inotify(&directory, FileEvents::CREATE, move |_, event| {
        seen.push(event.name().unwrap().display())
    });
    let _source = source.unwrap();
    arm(&event_loop);
    for name in ["a", "b", "c"] {
        std::fs::write(directory.path().join(name), "").unwrap();
    }
    assert_eq!(drive(&event_loop, &trace, 3), "a b c");
}

#[test]
fn the_descriptor_shows_tasks_that_are_spawned_or_woken_from_outside() {
    let (event_loop, trace) = (Loop::thread_default().unwrap(), Trace::default());
    let ((near, near_end), (far, far_end)) = (oneshot::channel(), oneshot::channel());
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    arm(&event_loop);
    let seen = trace.clone();
    let task = sdev::spawn(async move {
        let _aborted = seen.on_drop("aborted");
        seen.push("spawned")?;
        near_end.await.map(|word: &str| seen.push(word)).unwrap()?;
        far_end.await.map(|word: &str| seen.push(word)).unwrap()?;
        sdev::io::Async::new(ours)?.read_with(|mut socket| socket.read(&mut [0])).await?;
        seen.push("read")?;
        std::future::pending::<std::io::Result<()>>().await
    });
    assert_eq!(drive(&event_loop, &trace, 1), "spawned");
    near.send("near").unwrap();
    assert_eq!(drive(&event_loop, &trace, 1), "near");
    std::thread::spawn(|| far.send("far")).join().unwrap().unwrap();
    assert_eq!(drive(&event_loop, &trace, 1), "far");
    theirs.write_all(b"x").unwrap();
    assert_eq!(drive(&event_loop, &trace, 1), "read");
    task.abort();
    assert_eq!(drive(&event_loop, &trace, 1), "aborted");
}

#[test]
fn the_descriptor_shows_a_sleep_that_is_begun_or_moved_from_outside() {
    let event_loop = Loop::thread_default().unwrap();
    let (sender, receiver) = std::sync::mpsc::channel();
    let waker = waker_fn::waker_fn(move || sender.send(()).unwrap());
    let mut cx = std::task::Context::from_waker(&waker);
    let mut sleep = sdev::time::sleep(HOUR);
    arm(&event_loop);
    assert!(std::pin::Pin::new(&mut sleep).poll(&mut cx).is_pending());
    finish_iteration(&event_loop);
    arm(&event_loop);
    sleep.reset(Instant::now() + ms(10));
    while receiver.try_recv().is_err() {
        finish_iteration(&event_loop);
        arm(&event_loop);
    }
    assert!(sleep.is_elapsed());
}
