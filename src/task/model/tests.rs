//! Wakes, spawns and teardown, with other threads cutting in at every point.

use std::future::{pending, poll_fn};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Poll, Waker};
use std::time::Duration;

use futures::FutureExt;

use super::{check, run_until, thread, turn};
use crate::event::Loop;
use crate::task::{Handle, JoinHandle, context, lifecycle, spawn};

/// Starts a task that ends once it sees the count reach `goal`, and gives its waker.
fn counting_task(event_loop: &Loop, goal: usize) -> (JoinHandle<()>, Arc<AtomicUsize>, Waker) {
    let (count, (sender, waker)) = (Arc::new(AtomicUsize::new(0)), std::sync::mpsc::channel());
    let seen = Arc::clone(&count);
    let task = spawn(poll_fn(move |cx| {
        let _ = sender.send(cx.waker().clone());
        if seen.load(SeqCst) == goal { Poll::Ready(()) } else { Poll::Pending }
    }));
    turn(event_loop);
    (task, count, waker.try_recv().unwrap())
}

fn close() {
    lifecycle::close(&context::executor().unwrap());
}

#[test]
fn no_wake_in_a_series_is_lost() {
    check(|event_loop| {
        let (task, count, waker) = counting_task(event_loop, 3);
        let waking = thread(move || {
            for _ in 0..3 {
                count.fetch_add(1, SeqCst);
                waker.wake_by_ref();
            }
        });
        run_until(event_loop, || task.is_finished());
        waking.join().unwrap();
    });
}

#[test]
fn two_threads_wake_a_task_each() {
    check(|event_loop| {
        let tasks = [(); 2].map(|()| counting_task(event_loop, 1));
        let tasks = tasks.map(|(task, count, waker)| {
            let waking = thread(move || {
                count.fetch_add(1, SeqCst);
                waker.wake();
            });
            (task, waking)
        });
        run_until(event_loop, || tasks.iter().all(|(task, _)| task.is_finished()));
        tasks.into_iter().for_each(|(_, waking)| waking.join().unwrap());
    });
}

#[test]
fn a_wake_that_races_with_the_teardown_never_reaches_the_next_executor() {
    check(|event_loop| {
        let (_task, _, waker) = counting_task(event_loop, 1);
        let waking = thread(move || waker.wake());
        close();
        let (next, count, _) = counting_task(event_loop, 1);
        count.store(1, SeqCst);
        waking.join().unwrap();
        while turn(event_loop) {}
        assert!(!next.is_finished());
        close();
    });
}

#[test]
fn a_task_spawned_from_outside_runs_and_its_result_arrives() {
    check(|event_loop| {
        let handle = Handle::current().unwrap();
        let spawning = thread(move || loom::future::block_on(handle.spawn(async { 7 })).unwrap());
        run_until(event_loop, || context::executor().is_none());
        assert_eq!(spawning.join().unwrap(), 7);
    });
}

#[test]
fn an_abort_from_outside_ends_the_task() {
    check(|event_loop| {
        let handle = Handle::current().unwrap();
        let spawning = thread(move || {
            let task = handle.spawn(pending::<()>());
            task.abort();
            task
        });
        run_until(event_loop, || context::executor().is_none());
        let result = spawning.join().unwrap().now_or_never().expect("the task has ended");
        assert!(result.unwrap_err().is_cancelled());
    });
}

#[test]
fn a_spawn_that_races_with_the_teardown_runs_or_is_cancelled() {
    check(|event_loop| {
        let (handle, runs) = (Handle::current().unwrap(), Arc::new(AtomicUsize::new(0)));
        let counter = Arc::clone(&runs);
        let spawning = thread(move || {
            loom::future::block_on(handle.spawn(async move { counter.fetch_add(1, SeqCst) }))
        });
        let executor = context::executor().unwrap();
        turn(event_loop);
        lifecycle::close(&executor);
        // The executor is still allocated, so it is the closing that must end the wait.
        match spawning.join().unwrap() {
            Ok(_) => assert_eq!(runs.load(SeqCst), 1),
            Err(error) => assert!(error.is_cancelled() && runs.load(SeqCst) == 0),
        }
        assert_eq!(Arc::strong_count(&runs), 1, "the future was not dropped");
    });
}

#[test]
fn a_timer_and_a_socket_dropped_elsewhere_release_the_loop() {
    check(|event_loop| {
        let mut sleep = crate::time::sleep(Duration::from_secs(3600));
        assert!((&mut sleep).now_or_never().is_none());
        let (reader, _writer) = std::io::pipe().unwrap();
        let reader = crate::io::Async::new(reader).unwrap();
        let dropping = [thread(move || drop(sleep)), thread(move || drop(reader))];
        run_until(event_loop, || context::executor().is_none());
        dropping.into_iter().for_each(|thread| thread.join().unwrap());
    });
}
