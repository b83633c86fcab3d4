//! Equals never starve each other, or timers, or I/O.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::pin::pin;
use std::time::Duration;

use futures::AsyncReadExt;
use futures::future::{join, select, select_all};
use sdev::io::Async;
use sdev::spawn;
use sdev::task::yield_now;
use sdev::time::{interval, sleep, timeout};

use crate::support::{self, Trail};

/// Checks that a timeout ends `endless`, and that a socket is served meanwhile.
async fn is_contained(endless: impl Future<Output = ()>) {
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    let reader = spawn(async { Async::new(ours)?.read_exact(&mut [0]).await });
    yield_now().await;
    theirs.write_all(b"!").unwrap();
    let mut endless = pin!(endless);
    for _ in 0..100 {
        assert!(timeout(Duration::from_millis(20), &mut endless).await.is_err());
        if reader.is_finished() {
            return reader.await.unwrap().unwrap();
        }
    }
    panic!("the socket was starved");
}

#[sdev::test]
async fn an_endless_read_yields() {
    /// Always has data, whatever its descriptor says.
    struct Endless(UnixStream);
    impl std::os::fd::AsFd for Endless {
        fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
            self.0.as_fd()
        }
    }
    impl std::io::Read for Endless {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            Ok(buffer.len())
        }
    }
    let (socket, _peer) = UnixStream::pair().unwrap();
    let mut endless = Async::new(Endless(socket)).unwrap();
    is_contained(async { while endless.read(&mut [0]).await.is_ok() {} }).await;
}

#[sdev::test]
async fn a_yield_loop_leaves_room_for_timers_and_io() {
    is_contained(async {
        loop {
            yield_now().await;
        }
    })
    .await;
}

#[sdev::test]
async fn loops_of_timers_that_are_always_due_yield() {
    is_contained(async {
        loop {
            sleep(Duration::ZERO).await;
        }
    })
    .await;
    is_contained(async {
        while timeout(Duration::ZERO, std::future::pending::<()>()).await.is_err() {}
    })
    .await;
    is_contained(async { while timeout(Duration::MAX, async {}).await.is_ok() {} }).await;
    let mut ticks = interval(Duration::from_nanos(1));
    is_contained(async {
        loop {
            ticks.tick().await;
        }
    })
    .await;
}

#[sdev::test]
async fn tasks_that_spawn_each_other_for_ever_leave_room() {
    fn again() {
        spawn(async { again() });
    }
    again();
    is_contained(std::future::pending()).await;
}

#[sdev::test]
async fn the_budget_is_128_ready_operations() {
    let other = spawn(async {});
    for _ in 0..128 {
        sleep(Duration::ZERO).await;
    }
    assert!(!other.is_finished());
    sleep(Duration::ZERO).await;
    assert!(other.is_finished());
}

#[sdev::test(start_paused = true)]
async fn operations_that_wait_cost_no_budget() {
    let mut naps: Vec<_> =
        (0..1000).rev().map(|secs| sleep(Duration::from_secs(1 + secs))).collect();
    let (_, first, _) = select_all(&mut naps).await;
    assert_eq!(first, 999);
}

#[sdev::test]
async fn equals_take_turns() {
    let trail = Trail::new();
    let taker = |name| {
        let trail = trail.clone();
        spawn(async move {
            for _ in 0..3 {
                trail.push(name);
                yield_now().await;
            }
        })
    };
    futures::future::try_join(taker('a'), taker('b')).await.unwrap();
    assert_eq!(String::from_iter(trail.events()), "ababab");
}

/// Is always ready, and fails the test rather than go on for ever.
async fn hog() {
    for _ in 0..100_000 {
        sleep(Duration::ZERO).await;
    }
    panic!("the futures beside this one were starved");
}

#[sdev::test]
async fn a_future_that_is_always_ready_does_not_starve_those_beside_it() {
    select(pin!(hog()), sleep(Duration::from_micros(100))).await;

    let (ours, mut theirs) = UnixStream::pair().unwrap();
    theirs.write_all(b"!").unwrap();
    let mut ours = Async::new(ours).unwrap();
    select(pin!(join(hog(), hog())), ours.read_exact(&mut [0])).await;
}

#[sdev::test]
async fn a_loop_over_many_futures_that_are_always_ready_still_yields() {
    is_contained(async {
        loop {
            let _ = select_all((0..2000).map(|_| sleep(Duration::ZERO))).await;
        }
    })
    .await;
}

#[test]
fn another_executor_inside_a_task_outlasts_the_budget() {
    support::isolated_within(Duration::from_secs(20), || {
        sdev::block_on(async {
            for number in 0..1000 {
                let job = sdev::task::spawn_blocking(move || number);
                assert_eq!(futures::executor::block_on(job).unwrap(), number);
            }
        });
    });
}
