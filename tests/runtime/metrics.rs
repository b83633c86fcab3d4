//! The numbers that a program can export.

use std::future::pending;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use futures::poll;
use sdev::event::Loop;
use sdev::runtime::{self, Metrics, metrics};
use sdev::task::{JoinSet, spawn_blocking, yield_now};
use sdev::time::sleep;
use sdev::{block_on, spawn};

use crate::SECOND;
use crate::support::{isolated, open_descriptors};

const MOMENT: Duration = Duration::from_millis(20);

#[test]
fn a_thread_without_a_loop_has_zeros_and_gets_no_loop() {
    isolated(|| {
        let descriptors = open_descriptors();
        assert_eq!(metrics(), Metrics::default());
        runtime::Builder::new().run(yield_now()).unwrap();
        assert_eq!((metrics(), open_descriptors()), (Metrics::default(), descriptors));
    });
}

#[sdev::test]
async fn tasks_and_polls_are_counted_exactly() {
    let before = metrics();
    let mut set: JoinSet<()> = (0..100).map(|_| pending()).collect();
    assert_eq!((metrics().tasks - before.tasks, metrics().polls), (100, before.polls));
    yield_now().await;
    assert_eq!(metrics().polls - before.polls, 101);
    set.shutdown().await;
    assert_eq!(metrics().tasks, before.tasks);
}

#[sdev::test]
async fn sources_and_timers_come_and_go() {
    let counts = || (metrics().sources, metrics().timers);
    let ((sources, timers), event_loop) = (counts(), Loop::thread_default().unwrap());
    let mut nap = sleep(3600 * SECOND);
    assert!(poll!(&mut nap).is_pending());
    assert_eq!(counts(), (sources, timers + 1));
    let clock = sdev::time::Clock::Boottime;
    let timer = event_loop.add_time_relative(clock, 3600 * SECOND, SECOND, |_, _| Ok(())).unwrap();
    assert_eq!(counts(), (sources + 1, timers + 2));
    let sockets = sdev::net::UnixStream::pair().unwrap();
    assert_eq!(counts(), (sources + 3, timers + 2));
    drop((nap, timer, sockets));
    assert_eq!(counts(), (sources, timers));
}

#[sdev::test]
async fn a_sleep_is_a_wake_up_and_no_busy_time() {
    let (before, start) = (metrics(), Instant::now());
    sleep(10 * MOMENT).await;
    let after = metrics();
    assert_eq!(after.wake_ups - before.wake_ups, 1);
    assert!(after.busy - before.busy < start.elapsed() - 5 * MOMENT, "{after:?}");
}

#[sdev::test]
async fn busy_time_adds_the_stalls_up_and_includes_the_present_one() {
    let start = Instant::now();
    let before = metrics();
    for moments in [2, 1] {
        spawn(async move { std::thread::sleep(moments * MOMENT) }).await.unwrap();
        sleep(MOMENT).await;
    }
    let after = metrics();
    assert!((3 * MOMENT..=start.elapsed()).contains(&(after.busy - before.busy)), "{after:?}");
    assert!((2 * MOMENT..=after.busy - MOMENT).contains(&after.longest_stall), "{after:?}");
    std::thread::sleep(MOMENT);
    assert!(metrics().busy - after.busy >= MOMENT);
}

#[test]
fn the_time_between_two_runs_is_not_busy_and_no_counter_goes_down() {
    let _event_loop = Loop::thread_default().unwrap();
    let before = block_on(async {
        yield_now().await;
        metrics()
    });
    std::thread::sleep(10 * MOMENT);
    let between = metrics();
    assert!(between.polls >= before.polls && between.busy >= before.busy, "{between:?}");
    let start = Instant::now();
    let after = block_on(async { metrics() });
    assert!(after.polls > before.polls && after.busy - between.busy <= start.elapsed() + MOMENT);
    assert!(between.busy - before.busy < 10 * MOMENT);
}

#[test]
fn the_pool_s_threads_and_jobs_are_counted() {
    isolated(|| {
        let pool = || {
            let Metrics { blocking_threads, blocking_jobs_running, blocking_jobs_queued, .. } =
                metrics();
            (blocking_threads, blocking_jobs_running, blocking_jobs_queued)
        };
        let ((running, started), (finish, may_finish)) = (mpsc::channel(), mpsc::channel::<()>());
        let first = spawn_blocking(move || (running.send(()), may_finish.recv()));
        started.recv().unwrap();
        crate::support::fail_system_call(libc::SYS_clone3, libc::EAGAIN);
        crate::support::fail_system_call(libc::SYS_clone, libc::EAGAIN);
        let second = spawn_blocking(|| ());
        assert_eq!(pool(), (1, 1, 1));
        drop((finish, first));
        second.blocking_join().unwrap();
        assert_eq!(pool(), (1, 0, 0));
    });
}
