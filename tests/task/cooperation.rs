//! `yield_now`, `consume_budget` and `cooperative`.

use std::cell::Cell;
use std::future::{pending, poll_fn, ready};
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use futures::channel::mpsc;
use futures::{AsyncReadExt, FutureExt, StreamExt, poll};
use sdev::io::Async;
use sdev::task::{Builder, consume_budget, cooperative, yield_now};
use sdev::time::{self, paused, sleep, sleep_until};
use sdev::{Priority, runtime, spawn};

use crate::support::{Trail, burn, poll_once};

const BUDGET: usize = 128;
const CHUNK: Duration = Duration::from_millis(1);
/// Numbers of quick polls after which a scheduler may have stopped reading the clock.
const WARM_UPS: [u32; 7] = [0, 1, 7, 15, 31, 40, 63];

async fn yield_times(times: u32) {
    for _ in 0..times {
        yield_now().await;
    }
}

/// How often a task yields until `is_done`, if it works for `chunk` before each yield.
async fn yields_until(chunk: Duration, is_done: impl Fn() -> bool) -> u32 {
    let mut yields = 0;
    while !is_done() && yields < 1000 {
        burn(chunk);
        yield_now().await;
        yields += 1;
    }
    yields
}

#[sdev::test]
async fn a_yield_after_long_work_lets_a_due_timer_in_however_quick_the_polls_before() {
    for quick in WARM_UPS {
        let deadline = time::now() + Duration::from_millis(10);
        let sleeper = spawn(sleep_until(deadline));
        yield_times(1 + quick).await;
        std::thread::sleep(deadline - time::now() + Duration::from_millis(1));
        assert!(
            yields_until(Duration::ZERO, || sleeper.is_finished()).await <= 2,
            "after {quick} quick polls"
        );
    }
}

#[sdev::test]
async fn a_yield_after_long_work_lets_a_ready_descriptor_in_and_an_urgent_one_first() {
    for (priority, most_yields) in [(Priority::NORMAL, 2), (Priority::IMPORTANT, 1)] {
        for quick in WARM_UPS {
            let (ours, mut peer) = UnixStream::pair().unwrap();
            let read = async { Async::new(ours)?.read_exact(&mut [0]).await };
            let reader = Builder::new().priority(priority).spawn(read);
            yield_times(1 + quick).await;
            peer.write_all(b"!").unwrap();
            let yields = yields_until(CHUNK, || reader.is_finished()).await;
            assert!(yields <= most_yields, "{yields} yields at {priority}, after {quick}");
        }
    }
}

#[sdev::test]
async fn so_do_a_few_yields_with_no_work_between_them() {
    for _ in 0..20 {
        let (ours, mut peer) = UnixStream::pair().unwrap();
        let reader = spawn(async { Async::new(ours)?.read_exact(&mut [0]).await });
        spawn(async {}).await.unwrap();
        peer.write_all(b"!").unwrap();
        assert!(yields_until(Duration::ZERO, || reader.is_finished()).await <= 2);
        sleep(CHUNK).await;
    }
}

#[sdev::test(start_paused = true)]
async fn a_yield_lets_a_timer_in_that_is_due_on_the_paused_clock() {
    for quick in WARM_UPS {
        let sleeper = spawn(sleep(Duration::from_millis(10)));
        yield_times(1 + quick).await;
        paused::stall(Duration::from_secs(1));
        assert!(
            yields_until(Duration::ZERO, || sleeper.is_finished()).await <= 2,
            "after {quick} quick polls"
        );
    }
}

/// The order in which tasks of two priorities run, if each poll takes `work` of real time.
fn order_on_the_paused_clock(seed: u64, work: Duration) -> Vec<u8> {
    let (trail, mut rng) = (Trail::new(), fastrand::Rng::with_seed(seed));
    let start = |number: u8| {
        let (trail, mut rng) = (trail.clone(), rng.fork());
        let priority = Priority::new(-i64::from(seed < 2 && number == 0));
        Builder::new().priority(priority).spawn(async move {
            for _ in 0..12 {
                trail.push(number);
                burn(work);
                match rng.u8(..8) {
                    0 => yield_now().await,
                    1 => paused::stall(Duration::from_millis(3)),
                    2 | 3 => sleep(Duration::from_millis(rng.u64(1..5))).await,
                    _ => spawn(async {}).await.unwrap(),
                }
            }
        })
    };
    let main = async { futures::future::try_join_all((0..10).map(start)).await.unwrap() };
    runtime::Builder::new().start_paused(true).run(main).unwrap();
    trail.events()
}

#[test]
fn the_order_on_the_paused_clock_does_not_depend_on_real_time() {
    for seed in 0..4 {
        let order = |micros| order_on_the_paused_clock(seed, Duration::from_micros(micros));
        assert_eq!(order(0), order(250), "seed {seed}");
    }
}

/// How often `step` completes before a task that was ready all along gets its turn.
async fn steps_before_another_task_runs(mut step: impl AsyncFnMut()) -> usize {
    yield_now().await;
    let other = spawn(async {});
    for steps in 0..10 * BUDGET {
        step().await;
        if other.is_finished() {
            return steps;
        }
    }
    usize::MAX
}

#[sdev::test]
async fn consume_budget_yields_once_the_budget_is_spent() {
    assert_eq!(steps_before_another_task_runs(consume_budget).await, BUDGET);
}

#[sdev::test]
async fn a_channel_that_is_never_empty_lets_others_run_only_with_cooperative() {
    let (sender, mut receiver) = mpsc::unbounded();
    let refilled = || sender.unbounded_send(()).unwrap();
    let plain = async || {
        refilled();
        receiver.next().await.unwrap();
    };
    assert_eq!(steps_before_another_task_runs(plain).await, usize::MAX);
    let wrapped = async || {
        refilled();
        cooperative(receiver.next()).await.unwrap();
    };
    assert_eq!(steps_before_another_task_runs(wrapped).await, BUDGET);
}

#[sdev::test]
async fn a_timeout_ends_a_cooperative_loop_over_an_endless_stream() {
    let mut endless = futures::stream::repeat(());
    let drain = async { while cooperative(endless.next()).await.is_some() {} };
    assert!(time::timeout(Duration::from_millis(5), drain).await.is_err());
}

#[sdev::test]
async fn a_cooperative_future_that_waits_costs_no_budget() {
    let step = async || assert!(poll!(cooperative(pending::<()>()).boxed()).is_pending());
    assert_eq!(steps_before_another_task_runs(step).await, usize::MAX);
}

#[sdev::test]
async fn a_cooperative_future_that_must_yield_is_not_polled_and_so_loses_nothing() {
    let polls = Rc::new(Cell::new(0));
    let counted = || poll_fn(|_| Poll::Ready(polls.replace(polls.get() + 1)));
    let outputs = (0..1000).filter_map(|_| cooperative(counted()).now_or_never()).count();
    assert!((BUDGET..1000).contains(&outputs));
    assert_eq!(polls.get(), outputs);
}

#[test]
fn outside_a_task_there_is_no_budget_to_run_out_of() {
    sdev::block_on(async { (0..1000).for_each(|_| _ = consume_budget().now_or_never()) });
    for number in 0..1000 {
        assert_eq!(poll_once(cooperative(ready(number))), Poll::Ready(number));
    }
}
