//! Tasks and callbacks share one order of priority.

use std::cell::Cell;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures::AsyncReadExt;
use sdev::event::{Loop, RateLimit};
use sdev::io::Async;
use sdev::task::{Builder, JoinHandle, current_priority, yield_now};
use sdev::time::{self, sleep, sleep_until};
use sdev::{Priority, spawn};

use crate::support::Trail;

fn at<F: Future + 'static>(priority: i64, future: F) -> JoinHandle<F::Output> {
    Builder::new().priority(Priority::new(priority)).spawn(future)
}

#[sdev::test]
async fn tasks_and_callbacks_run_by_priority_then_in_order() {
    let trail = Trail::new();
    let last = at(100, trail.when_polled("100"));
    at(5, trail.when_polled("5, first"));
    at(-100, trail.when_polled("-100"));
    at(5, trail.when_polled("5, second"));
    let inside = trail.clone();
    let callback = Loop::thread_default().unwrap().add_defer(move |_| {
        inside.push("callback 7");
        Ok(())
    });
    callback.as_ref().unwrap().set_priority(Priority::new(7)).unwrap();
    last.await.unwrap();
    assert_eq!(trail.events(), ["-100", "5, first", "5, second", "callback 7", "100"]);
}

#[sdev::test]
async fn a_task_inherits_the_priority_of_its_spawner() {
    let inherited = at(-7, async { spawn(async { current_priority() }).await.unwrap() });
    assert_eq!(inherited.await.unwrap(), Priority::new(-7));
    assert_eq!(spawn(async { current_priority() }).await.unwrap(), Priority::NORMAL);
}

#[sdev::test]
async fn a_queued_task_moves_with_its_priority() {
    let trail = Trail::new();
    let (demoted, promoted) =
        (at(1, trail.when_polled("demoted")), at(9, trail.when_polled("promoted")));
    demoted.set_priority(Priority::new(5)).unwrap();
    promoted.set_priority(Priority::new(2)).unwrap();
    demoted.await.unwrap();
    assert_eq!(trail.events(), ["promoted", "demoted"]);
}

/// Spawns a thousand tasks that each work for 60 µs, and calls `event` in the tenth poll. Gives the
/// count of polls so far.
fn crowd(event: impl FnOnce() + 'static) -> Rc<Cell<u32>> {
    let (polls, event) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(Some(event))));
    for _ in 0..1000 {
        let (polls, event) = (Rc::clone(&polls), Rc::clone(&event));
        spawn(async move {
            polls.set(polls.get() + 1);
            if polls.get() == 10 {
                event.take().unwrap()();
            }
            let start = Instant::now();
            while start.elapsed() < Duration::from_micros(60) {}
        });
    }
    polls
}

#[sdev::test]
async fn a_socket_takes_the_priority_of_the_task_that_awaits_it() {
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    let mut ours = Async::new(ours).unwrap();
    let polls = crowd(move || theirs.write_all(b"!").unwrap());
    let urgent = at(-1, async move {
        ours.read_exact(&mut [0]).await.unwrap();
        polls.get()
    });
    assert!((10..=11).contains(&urgent.await.unwrap()));
}

#[sdev::test]
async fn an_urgent_timer_waits_for_at_most_one_more_poll() {
    let deadline = Instant::now() + Duration::from_millis(50);
    let polls =
        crowd(move || std::thread::sleep(deadline.saturating_duration_since(Instant::now())));
    let urgent = at(-1, async move {
        sleep_until(deadline).await;
        polls.get()
    });
    assert!(urgent.await.unwrap() <= 11);
}

#[sdev::test]
async fn an_urgent_task_woken_from_another_thread_overtakes_a_backlog() {
    let (wake, woken) = futures::channel::oneshot::channel();
    let polls = crowd(move || std::thread::spawn(|| wake.send(()).unwrap()).join().unwrap());
    let urgent = at(-1, async move {
        woken.await.unwrap();
        polls.get()
    });
    assert!((10..=11).contains(&urgent.await.unwrap()));
}

#[sdev::test(start_paused = true)]
async fn a_rate_limited_task_is_polled_a_burst_at_a_time() {
    let (trail, start) = (Trail::new(), time::now());
    let inside = trail.clone();
    let limit = RateLimit { interval: Duration::from_secs(1), burst: 2 };
    let task = Builder::new().rate_limit(limit).spawn(async move {
        for _ in 0..5 {
            inside.push((time::now() - start).as_secs());
            yield_now().await;
        }
    });
    task.await.unwrap();
    assert_eq!(trail.events(), [0, 0, 1, 1, 2]);
}

#[sdev::test(start_paused = true)]
async fn a_rate_limited_task_can_be_aborted_in_an_endless_window() {
    let limit = RateLimit { interval: Duration::MAX, burst: 1 };
    let task = Builder::new().rate_limit(limit).spawn(yield_now());
    sleep(Duration::from_secs(3600)).await;
    task.abort();
    assert!(task.await.unwrap_err().is_cancelled());
}
