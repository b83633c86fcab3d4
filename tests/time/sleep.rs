//! Sleeps and timeouts on the real clocks.

use std::future::pending;
use std::io;
use std::time::{Duration, Instant, SystemTime};

use futures::{FutureExt, poll};
use sdev::task::yield_now;
use sdev::time::{Clock, Interval, Sleep, sleep, sleep_until, sleep_until_wall, timeout};
use sdev::{block_on, runtime, spawn};

use crate::{EXACT, HOUR, ms, support};

/// Every clock that this machine and user can have a timer on.
pub fn usable_clocks() -> Vec<Clock> {
    let alarms = [Clock::BoottimeAlarm, Clock::RealtimeAlarm].into_iter().filter(|&clock| {
        let refusal = sleep(HOUR).clock(clock).err().map(|error| error.to_string());
        refusal.inspect(|text| assert!(text.contains("Alarm"), "{text}")).is_none()
    });
    [Clock::Monotonic, Clock::Boottime, Clock::Realtime].into_iter().chain(alarms).collect()
}

#[test]
fn timers_are_send_sync_and_unpin() {
    fn check<T: Send + Sync + Unpin>() {}
    check::<Sleep>();
    check::<Interval>();
    check::<runtime::Shutdown>();
    check::<sdev::task::JoinError>();
    assert!(size_of::<Sleep>() <= 32, "every sleeping task holds one");
}

#[sdev::test]
async fn a_sleep_is_never_early() {
    for micros in (0..3000).step_by(53) {
        let (start, duration) = (Instant::now(), Duration::from_nanos(micros * 1000 + 999));
        sleep(duration).accuracy(EXACT).await;
        assert!(start.elapsed() >= duration);
        let deadline = Instant::now() + duration / 4;
        sleep_until(deadline).await;
        assert!(Instant::now() >= deadline);
    }
    let time = SystemTime::now() + ms(5);
    sleep_until_wall(time).await;
    assert!(SystemTime::now() >= time);
}

#[sdev::test]
async fn a_sleep_counts_from_the_real_clock_after_the_thread_was_blocked() {
    std::thread::sleep(ms(50));
    let start = Instant::now();
    sleep(ms(20)).await;
    assert!(start.elapsed() >= ms(20));
}

#[sdev::test]
async fn a_deadline_that_has_passed_is_ready_at_once() {
    assert!(sleep(Duration::ZERO).now_or_never().is_some());
    assert!(sleep_until(Instant::now() - ms(1)).accuracy(HOUR).now_or_never().is_some());
    assert!(sleep_until_wall(SystemTime::UNIX_EPOCH - HOUR).now_or_never().is_some());
}

#[sdev::test]
async fn the_largest_duration_is_never_and_zero_fires_on_every_clock() -> io::Result<()> {
    for clock in usable_clocks() {
        for accuracy in [Duration::ZERO, EXACT, Duration::MAX] {
            let never = sleep(Duration::MAX).accuracy(accuracy).clock(clock)?;
            assert!(never.deadline() > Instant::now() + 24 * HOUR);
            assert!(timeout(ms(2), never).await.is_err());
            let zero = sleep(Duration::ZERO).accuracy(accuracy).clock(clock)?;
            timeout(ms(500), zero).await?;
        }
        let start = Instant::now();
        sleep(ms(3)).clock(clock)?.await;
        assert!(start.elapsed() >= ms(3));
        timeout(Duration::MAX, sleep(ms(1))).clock(clock)?.await?;
    }
    Ok(())
}

#[sdev::test]
async fn a_timeout_prefers_a_ready_future_and_converts_to_timed_out() {
    assert_eq!(timeout(Duration::ZERO, async { 7 }).await, Ok(7));
    let elapsed = timeout(ms(1), pending::<()>()).await.unwrap_err();
    assert_eq!(io::Error::from(elapsed).kind(), io::ErrorKind::TimedOut);
}

#[sdev::test]
async fn later_timers_fire_after_the_nearest_is_cancelled() {
    let (mut nearest, mut later) = (sleep(ms(200)), sleep(ms(210)));
    let _ = (poll!(&mut nearest), poll!(&mut later));
    sleep(ms(1)).await;
    drop(nearest);
    later.await;
    assert!(runtime::dump().contains(" 0 timers"), "{}", runtime::dump());
}

#[test]
fn millions_of_cancelled_timers_take_no_memory() {
    fn resident_pages() -> u64 {
        let statm = std::fs::read_to_string("/proc/self/statm").unwrap();
        statm.split(' ').nth(1).unwrap().parse().unwrap()
    }
    support::isolated_within(Duration::from_secs(300), || {
        block_on(async {
            let mut live = sleep(HOUR);
            let _ = poll!(&mut live);
            let churn = async |count: u32| {
                for round in 0..count {
                    let mut behind = sleep(HOUR + EXACT * round);
                    assert!(poll!(&mut behind).is_pending());
                    if round % 1000 == 0 {
                        yield_now().await;
                    }
                }
            };
            churn(10_000).await;
            let before = resident_pages();
            churn(2_000_000).await;
            assert!(resident_pages() < before + 500);
        });
    });
}

#[sdev::test]
async fn a_half_polled_sleep_wakes_the_task_that_it_moved_to() {
    let mut nap = sleep(ms(20));
    let _ = poll!(&mut nap);
    spawn(nap).await.unwrap();
}

#[sdev::test]
async fn a_sleep_moves_to_another_thread_s_loop_or_is_dropped_there() {
    let (mut moved, mut dropped) = (sleep(ms(100)), sleep(HOUR));
    let _ = (poll!(&mut moved), poll!(&mut dropped));
    let thread = std::thread::spawn(move || {
        drop(dropped);
        block_on(moved);
    });
    thread.join().unwrap();
    while !runtime::dump().contains(" 0 timers") {
        yield_now().await;
    }
}

#[test]
#[should_panic = "this thread has no sdev loop"]
fn a_sleep_on_a_thread_without_a_loop_says_so() {
    futures::executor::block_on(sleep(HOUR));
}

#[test]
fn timers_work_on_every_clock_when_descriptors_have_run_out() {
    support::isolated(|| {
        block_on(async {
            let _limit = support::spare_descriptors(0);
            for clock in [Clock::Monotonic, Clock::Boottime, Clock::Realtime] {
                let start = Instant::now();
                sleep(ms(5)).clock(clock).unwrap().await;
                assert!(start.elapsed() >= ms(5));
            }
        });
    });
}
