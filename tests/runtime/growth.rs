//! A shutdown with ten times as many hooks, waiters or guards costs about ten times as much.

use std::cell::Cell;
use std::rc::Rc;

use sdev::event::Loop;
use sdev::runtime::{self, ShutdownGuard};
use sdev::task::yield_now;
use sdev::time::sleep;
use sdev::{Priority, spawn};

use crate::support::{assert_linear, holding, on_drop};
use crate::{SECOND, paused};

/// Calls `add` `n` times in `main`, each with something to call once during the shutdown. Checks
/// that all did, within a few iterations of the loop for each.
#[track_caller]
fn assert_shutdown_is_linear(add: fn(usize, Box<dyn FnOnce()>)) {
    assert_linear(1000, |n| {
        let (done, event_loop) = (Rc::new(Cell::new(0)), Loop::thread_default().unwrap());
        let main = async {
            for number in 0..n {
                let done = Rc::clone(&done);
                add(number, Box::new(move || done.set(done.get() + 1)));
            }
            yield_now().await;
        };
        paused().run(main).unwrap();
        assert_eq!(done.get(), n);
        assert!(event_loop.iteration() <= 5 * n as u64, "{} for {n}", event_loop.iteration());
    });
}

#[test]
fn hooks_of_one_priority_that_finish_one_by_one() {
    assert_shutdown_is_linear(|number, done| {
        runtime::on_exit(Priority::NORMAL, async move {
            sleep(SECOND / 1000 * number as u32).await;
            done();
        });
    });
}

#[test]
fn hooks_of_distinct_priorities() {
    assert_shutdown_is_linear(|number, done| {
        runtime::on_exit(Priority::new(-(number as i64)), async { done() });
    });
}

#[test]
fn tasks_that_await_the_shutdown() {
    assert_shutdown_is_linear(|_, done| {
        spawn(async {
            runtime::shutdown().await;
            done();
        });
    });
}

#[test]
fn tasks_that_are_dropped() {
    assert_shutdown_is_linear(|_, done| drop(spawn(holding(on_drop(done)))));
}

#[test]
fn guards_that_go_one_by_one() {
    assert_shutdown_is_linear(|number, done| {
        let guard = ShutdownGuard::current();
        spawn(async move {
            sleep(SECOND / 1000 * number as u32).await;
            done();
            drop(guard);
        });
    });
}
