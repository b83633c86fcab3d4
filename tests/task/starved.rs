//! An urgent task that aborts a starved one does not starve along with it.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use sdev::Priority;
use sdev::event::RateLimit;
use sdev::task::{Builder, Handle, JoinSet, yield_now};

use crate::support::holding;

fn at(priority: Priority) -> Builder {
    Builder::new().priority(priority)
}

/// Runs `abort` in an urgent task, beside a normal one that is always ready. `abort` gets a builder
/// for the task to be starved, and a token for that to hold. Checks that the token is dropped, and
/// gives the number of the busy task's polls meanwhile.
fn polls_of_a_busy_task_during(abort: impl AsyncFnOnce(Builder, Arc<()>) + 'static) -> u32 {
    let (polls, token) = (Rc::new(Cell::new(0)), Arc::new(()));
    let counter = Rc::clone(&polls);
    let urgent = at(Priority::IMPORTANT).spawn(async move {
        let busy = at(Priority::NORMAL).spawn(async move {
            // It ends in the end, so that a failure is no hang.
            for poll in 1..=100_000 {
                counter.set(poll);
                yield_now().await;
            }
        });
        abort(at(Priority::IDLE), Arc::clone(&token)).await;
        assert_eq!(Arc::strong_count(&token), 1);
        busy.abort();
        polls.get()
    });
    sdev::block_on(urgent).unwrap()
}

#[test]
fn through_its_join_handle() {
    let polls = polls_of_a_busy_task_during(async |idle, token| {
        let task = idle.spawn(holding(token));
        task.abort();
        assert!(task.await.unwrap_err().is_cancelled());
    });
    assert_eq!(polls, 0);
}

#[test]
fn through_an_abort_handle() {
    let polls = polls_of_a_busy_task_during(async |idle, token| {
        let handle = idle.spawn(holding(token)).abort_handle();
        handle.abort();
        yield_now().await;
        assert!(handle.is_finished());
    });
    assert_eq!(polls, 0);
}

#[test]
fn through_a_set_that_is_shut_down_or_dropped() {
    for shuts_down in [true, false] {
        let polls = polls_of_a_busy_task_during(async move |idle, token| {
            let mut set = JoinSet::new();
            for _ in 0..100 {
                idle.clone().spawn_into(&mut set, holding(Arc::clone(&token)));
            }
            if shuts_down {
                set.shutdown().await;
            } else {
                drop(set);
                yield_now().await;
            }
        });
        assert_eq!(polls, 0);
    }
}

#[test]
fn through_a_remote_join_handle() {
    let polls = polls_of_a_busy_task_during(async |idle, token| {
        let task = idle.spawn_on(holding(token), &Handle::current().unwrap());
        task.abort();
        assert!(task.await.unwrap_err().is_cancelled());
    });
    assert_eq!(polls, 0);
}

#[test]
fn through_a_remote_join_handle_before_the_task_has_reached_its_loop() {
    let polls = polls_of_a_busy_task_during(async |idle, token| {
        let handle = Handle::current().unwrap();
        let task = std::thread::spawn(move || idle.spawn_on(holding(token), &handle));
        let task = task.join().unwrap();
        task.abort();
        assert!(task.await.unwrap_err().is_cancelled());
    });
    assert!(polls <= 2, "{polls}");
}

#[test]
fn when_another_thread_aborts_the_task() {
    let polls = polls_of_a_busy_task_during(async |idle, token| {
        let task = idle.spawn(holding(token));
        let handle = task.abort_handle();
        std::thread::spawn(move || handle.abort()).join().unwrap();
        assert!(task.await.unwrap_err().is_cancelled());
    });
    assert!(polls <= 3, "{polls}");
}

#[test]
fn when_the_task_is_over_its_rate_limit() {
    let polls = polls_of_a_busy_task_during(async |_, token| {
        let limit = RateLimit { interval: std::time::Duration::MAX, burst: 1 };
        let task = Builder::new().rate_limit(limit).spawn(async {
            yield_now().await;
            holding(token).await;
        });
        yield_now().await;
        yield_now().await;
        task.abort();
        assert!(task.await.unwrap_err().is_cancelled());
    });
    assert_eq!(polls, 0);
}
