//! What timers cost, how late they are, and how often they wake the process.

use std::cell::{Cell, OnceCell, RefCell};
use std::future::{pending, poll_fn};
use std::pin::pin;
use std::task::Poll;
use std::time::{Duration, Instant};

use super::Runtime;
use super::sync::{Countdown, share, wait_once};
use crate::usage::voluntary_switches;
use crate::{Job, Limit, Meter, SEED, distant, median, report};

pub async fn timeout<R: Runtime>(job: Job) {
    const BATCH: usize = 250;
    let mut random = fastrand::Rng::with_seed(SEED);
    let asleep = share(Countdown::default());
    for _ in 0..job.size {
        let delay = distant(&mut random);
        R::detach(async move {
            asleep.arrive();
            R::sleep(delay).await;
        });
    }
    asleep.wait_for(job.size).await;

    let mut meter = Meter::start(job.limit, BATCH);
    loop {
        poll_fn(|context| {
            for _ in 0..BATCH {
                let timeout = pin!(R::timeout(distant(&mut random), pending()));
                assert!(timeout.poll(context).is_pending());
            }
            Poll::Ready(())
        })
        .await;
        // Work that a runtime puts off until its next turn counts too.
        R::yield_now().await;
        if !meter.count(BATCH) {
            return meter.report();
        }
    }
}

pub async fn sleep<R: Runtime>(job: Job) {
    report_lateness::<R>(Duration::from_micros(200), job.limit, &Cell::default()).await;
}

pub async fn urgent<R: Runtime>(job: Job) {
    const WORK: Duration = Duration::from_micros(20);
    let asleep_since = share(Cell::new(None));
    R::detach_urgent(async move {
        report_lateness::<R>(Duration::from_millis(1), job.limit, asleep_since).await;
        report::finish()
    });
    // By then every worker could have had 25 turns.
    let patience = (WORK * 25 * job.size as u32).max(Duration::from_millis(500));
    for _ in 0..job.size {
        R::detach(async move {
            loop {
                let start = Instant::now();
                if asleep_since.get().is_some_and(|since| start - since > patience) {
                    report::cannot_run(format_args!(
                        "the timer had not fired after {patience:?} among busy tasks"
                    ));
                }
                while start.elapsed() < WORK {}
                R::yield_now().await;
            }
        });
    }
    pending().await
}

/// Sleeps again and again, and reports the median lateness.
async fn report_lateness<R: Runtime>(
    duration: Duration,
    limit: Limit,
    asleep_since: &Cell<Option<Instant>>,
) {
    let mut samples = Vec::new();
    let mut meter = Meter::start(limit, 1);
    loop {
        let start = Instant::now();
        asleep_since.set(Some(start));
        R::sleep_exactly(duration).await;
        let late = start.elapsed().checked_sub(duration);
        samples.push(late.expect("the sleep ended early").as_nanos() as f64);
        if !meter.count(1) {
            break;
        }
    }
    report::figure("late", median(&samples));
    report::figure("operations", samples.len() as f64);
}

/// Counts from the end of one nap to the end of another, so that measuring wakes nobody.
pub async fn naps<R: Runtime>(job: Job) {
    const WINDOW: Duration = Duration::from_secs(8);
    let mut seeds = fastrand::Rng::with_seed(SEED);
    let first_wake = share(OnceCell::new());
    for _ in 0..job.size {
        let mut random = seeds.fork();
        R::detach(async move {
            loop {
                R::sleep(Duration::from_micros(random.u64(4_000_000..8_000_000))).await;
                let (start, before) =
                    first_wake.get_or_init(|| (Instant::now(), voluntary_switches()));
                let elapsed = start.elapsed();
                if elapsed >= WINDOW {
                    let rate = (voluntary_switches() - before) as f64 / elapsed.as_secs_f64();
                    // Further digits are only the jitter of the window's two ends.
                    report::figure("rate", (rate * 10.0).round() / 10.0);
                    report::finish()
                }
            }
        });
    }
    pending().await
}

pub async fn full_sleeps<R: Runtime>(job: Job) {
    let mut seeds = fastrand::Rng::with_seed(SEED);
    // A whole batch is the warm-up, so that starting the tasks is not measured.
    let meter = share(RefCell::new(Meter::start(job.limit, 4 * job.size)));
    for _ in 0..job.size {
        let mut random = seeds.fork();
        R::detach(async move {
            loop {
                R::sleep(Duration::from_micros(random.u64(50_000..250_000))).await;
                if !meter.borrow_mut().count(1) {
                    meter.borrow().finish()
                }
            }
        });
    }
    pending().await
}

/// Each timeout is armed, since its operation has to wait, and none fires.
pub async fn waits_under_timeouts<R: Runtime>(job: Job) {
    let meter = share(RefCell::new(Meter::start(job.limit, job.size)));
    for _ in 0..job.size {
        R::detach(async move {
            loop {
                R::timeout(Duration::from_secs(30), wait_once()).await;
                if !meter.borrow_mut().count(1) {
                    meter.borrow().finish()
                }
            }
        });
    }
    pending().await
}
