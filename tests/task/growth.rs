//! Ten times as many tasks, priorities or handles cost about ten times as much.

use std::cell::Cell;
use std::future::{pending, poll_fn};
use std::rc::Rc;
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;
use sdev::event::{Loop, RateLimit};
use sdev::task::{AbortHandle, Builder, Handle, JoinSet, yield_now};
use sdev::time::sleep;
use sdev::{Priority, block_on, runtime, spawn};

use crate::support::assert_linear;

const SECOND: Duration = Duration::from_secs(1);

fn shuffled<T>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    fastrand::Rng::with_seed(1).shuffle(&mut items);
    items
}

fn at(priority: usize) -> Builder {
    Builder::new().priority(Priority::new(priority as i64))
}

async fn join_all<T>(mut set: JoinSet<T>) {
    while set.join_next().await.is_some() {}
}

/// Starts `n` tasks that wait, and wakes them in a random order. Checks that each is polled twice,
/// and that the loop has a few iterations for each at most.
async fn wait_and_wake(n: usize, builder: impl Fn(usize) -> Builder) {
    let (mut set, polls) = (JoinSet::new(), Rc::new(Cell::new(0)));
    let start = |number| {
        let ((sender, mut receiver), polls) = (oneshot::channel::<()>(), Rc::clone(&polls));
        let counted = poll_fn(move |cx| {
            polls.set(polls.get() + 1);
            receiver.poll_unpin(cx)
        });
        builder(number).spawn_into(&mut set, counted);
        sender
    };
    let senders = shuffled(shuffled(0..n).into_iter().map(start));
    sleep(SECOND).await;
    drop(senders);
    join_all(set).await;
    assert_eq!(polls.get(), 2 * n);
    let iterations = Loop::thread_default().unwrap().iteration();
    assert!(iterations <= 5 * n as u64, "{iterations} iterations for {n} tasks");
}

fn paused(main: impl Future) {
    runtime::Builder::new().start_paused(true).run(main).unwrap();
}

#[test]
fn tasks() {
    assert_linear(2000, |n| paused(wait_and_wake(n, |_| Builder::new())));
}

#[test]
fn named_tasks() {
    assert_linear(2000, |n| paused(wait_and_wake(n, |it| Builder::new().name(it.to_string()))));
}

#[test]
fn distinct_priorities() {
    assert_linear(1000, |n| paused(wait_and_wake(n, at)));
}

#[test]
fn rate_limited_tasks_whose_windows_end_together() {
    let limit = RateLimit { interval: 3 * SECOND, burst: 1 };
    assert_linear(1000, |n| paused(wait_and_wake(n, |_| Builder::new().rate_limit(limit))));
}

#[test]
fn rate_limited_tasks_whose_windows_end_one_by_one() {
    let limit = |number| RateLimit { interval: SECOND * (2 + number as u32), burst: 1 };
    assert_linear(1000, |n| paused(wait_and_wake(n, |it| Builder::new().rate_limit(limit(it)))));
}

#[test]
fn aborts_of_queued_tasks_in_any_order() {
    assert_linear(2000, |n| {
        block_on(async {
            let mut set = JoinSet::new();
            let handles = shuffled((0..n).map(|_| at(100).spawn_into(&mut set, pending::<()>())));
            handles.iter().for_each(AbortHandle::abort);
            join_all(set).await;
            assert!(handles.iter().all(AbortHandle::is_finished));
        });
    });
}

#[test]
fn changes_of_priority_of_queued_tasks() {
    assert_linear(2000, |n| {
        block_on(async {
            let tasks = shuffled((0..n).map(|_| at(100).spawn(async {})));
            tasks.iter().for_each(|task| task.set_priority(Priority::IMPORTANT).unwrap());
            yield_now().await;
            assert!(tasks.iter().all(|task| task.is_finished()));
        });
    });
}

#[test]
fn tasks_that_arrive_from_another_thread_together() {
    assert_linear(1000, |n| {
        let handle = Handle::current().unwrap();
        let spawn_all = || (0..n).map(|_| handle.spawn(async {})).collect::<Vec<_>>();
        let tasks = std::thread::scope(|scope| scope.spawn(spawn_all).join().unwrap());
        block_on(async {
            for task in tasks {
                task.await.unwrap();
            }
        });
    });
}

#[test]
fn short_runs_beside_as_many_waiting_tasks() {
    assert_linear(1000, |n| {
        let set: JoinSet<()> = (0..n).map(|_| pending()).collect();
        (0..n).for_each(|_| block_on(async { spawn(async {}).await.unwrap() }));
        block_on(async move { { set }.shutdown().await });
    });
}

#[sdev::test]
async fn tasks_that_yield_share_the_loop_s_iterations() {
    let (tasks, rounds, event_loop) = (1000, 10, Loop::thread_default().unwrap());
    let yields = async move |_| {
        for _ in 0..rounds {
            yield_now().await;
        }
    };
    join_all((0..tasks).map(|it| async move { yields(it).await }).collect()).await;
    assert!(event_loop.iteration() < tasks * rounds / 2, "{}", event_loop.iteration());
}
