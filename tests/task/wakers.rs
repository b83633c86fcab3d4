//! Wakers from any thread, at any time.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::Read;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::task::{Poll, Waker};
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use sdev::task::yield_now;
use sdev::{block_on, spawn};

use crate::support;

async fn own_waker() -> Waker {
    poll_fn(|cx| Poll::Ready(cx.waker().clone())).await
}

/// Spawns a task that never ends, and gives its count of polls and its waker.
async fn counting_task() -> (Rc<Cell<u32>>, Waker) {
    let (polls, waker) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(None)));
    let inside = (Rc::clone(&polls), Rc::clone(&waker));
    spawn(poll_fn(move |cx| {
        inside.0.set(inside.0.get() + 1);
        inside.1.set(Some(cx.waker().clone()));
        Poll::<()>::Pending
    }));
    yield_now().await;
    (polls, waker.take().unwrap())
}

#[sdev::test]
async fn many_wakes_cause_one_poll() {
    let (polls, waker) = counting_task().await;
    (0..10).for_each(|_| waker.wake_by_ref());
    yield_now().await;
    assert_eq!(polls.get(), 2);
    std::thread::spawn(move || (0..100_000).for_each(|_| waker.wake_by_ref())).join().unwrap();
    sdev::time::sleep(Duration::from_millis(5)).await;
    while polls.get() == 2 {
        yield_now().await;
    }
    assert_eq!(polls.get(), 3);
}

#[sdev::test]
async fn a_finished_task_s_waker_misses_the_next_task_in_its_slot() {
    let stale = spawn(own_waker()).await.unwrap();
    let (polls, _) = counting_task().await;
    stale.wake();
    yield_now().await;
    assert_eq!(polls.get(), 1);
}

#[test]
fn two_loops_wake_each_other_without_losing_a_wake() {
    let (mut ping, mut pings) = futures::channel::mpsc::channel::<u32>(0);
    let (pong, mut pongs) = futures::channel::mpsc::channel::<u32>(0);
    let echo = std::thread::spawn(move || block_on((&mut pings).map(Ok).forward(pong)));
    block_on(async move {
        for round in 0..2_000 {
            ping.send(round).await.unwrap();
            assert_eq!(pongs.next().await, Some(round));
        }
    });
    echo.join().unwrap().unwrap();
}

#[test]
fn wakes_that_race_with_a_loop_s_end_never_write_to_a_reused_descriptor() {
    support::isolated(|| {
        let (hand_over, wakers) = mpsc::channel::<Waker>();
        let stop = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let stop = &stop;
            let waking = scope.spawn(move || {
                let mut known = Vec::new();
                while !stop.load(Ordering::Relaxed) {
                    known.extend(wakers.try_iter());
                    known.iter().rev().take(4).cloned().for_each(Waker::wake);
                    std::thread::yield_now();
                }
            });
            let _stop = support::on_drop(|| {
                stop.store(true, Ordering::Relaxed);
                waking.join().unwrap();
            });
            for _ in 0..100 {
                let mut first = true;
                block_on(poll_fn(|cx| match std::mem::take(&mut first) {
                    true => {
                        hand_over.send(cx.waker().clone()).unwrap();
                        Poll::Pending
                    }
                    false => Poll::Ready(()),
                }));
                // These take the numbers that the loop has just given up.
                let pairs = [(); 2].map(|()| std::os::unix::net::UnixStream::pair().unwrap());
                std::thread::yield_now();
                for mut socket in pairs.iter().flat_map(|(one, other)| [one, other]) {
                    socket.set_nonblocking(true).unwrap();
                    assert!(socket.read(&mut [0; 8]).is_err());
                }
            }
        });
    });
}

#[test]
fn a_dead_loop_s_waker_misses_the_thread_s_next_loop() {
    let stale = block_on(async { spawn(own_waker()).await.unwrap() });
    block_on(async {
        let (polls, _) = counting_task().await;
        stale.wake();
        sdev::time::sleep(Duration::from_millis(2)).await;
        assert_eq!(polls.get(), 1);
    });
}
