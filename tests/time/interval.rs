//! Intervals keep to their schedule.

use std::time::{Duration, Instant};

use futures::{FutureExt, StreamExt};
use sdev::time::{self, Interval, MissedTickBehavior, interval, interval_at, paused, timeout};

use crate::{HOUR, ms};

/// Stalls a 10 ms interval for 105 ms, and gives when its next three ticks come and what they missed.
async fn after_a_stall(behavior: MissedTickBehavior) -> [(u128, u64); 3] {
    let mut ticks = interval(ms(10));
    ticks.set_missed_tick_behavior(behavior);
    let start = ticks.tick().await;
    paused::stall(ms(105));
    let next = async |ticks: &mut Interval| {
        ticks.tick().await;
        ((time::now() - start).as_millis(), ticks.missed())
    };
    [next(&mut ticks).await, next(&mut ticks).await, next(&mut ticks).await]
}

#[sdev::test(start_paused = true)]
async fn a_stall_gives_one_tick_that_counts_the_missed_ones() {
    assert_eq!(after_a_stall(MissedTickBehavior::default()).await, [(105, 9), (110, 0), (120, 0)]);
}

#[sdev::test(start_paused = true)]
async fn a_stall_can_delay_the_schedule_or_burst_instead() {
    assert_eq!(after_a_stall(MissedTickBehavior::Delay).await, [(105, 9), (115, 0), (125, 0)]);
    assert_eq!(after_a_stall(MissedTickBehavior::Burst).await, [(105, 0), (105, 0), (105, 0)]);
}

#[sdev::test]
async fn ticks_stay_on_their_grid_in_real_time() {
    let mut ticks = interval(ms(10));
    let start = ticks.next().await.unwrap();
    std::thread::sleep(ms(100));
    let mut periods = 0;
    for round in 0..4 {
        let tick = ticks.next().await.unwrap();
        assert!(round > 0 || ticks.missed() >= 9);
        periods += 1 + ticks.missed();
        assert_eq!(tick - start, ms(10 * periods));
        assert!(Instant::now() >= tick);
    }
}

#[sdev::test(start_paused = true)]
async fn a_dropped_tick_is_not_lost_and_a_reset_starts_afresh() {
    let start = time::now();
    let mut ticks = interval_at(start + HOUR, HOUR);
    assert!(timeout(ms(1), ticks.tick()).await.is_err());
    assert_eq!(ticks.tick().await, start + HOUR);
    paused::stall(HOUR / 2);
    ticks.reset();
    assert_eq!(ticks.tick().await, start + HOUR * 5 / 2);
}

#[sdev::test(start_paused = true)]
async fn the_largest_period_ticks_once() {
    let mut ticks = interval(Duration::MAX);
    assert!(ticks.tick().now_or_never().is_some());
    assert!(timeout(100_000 * HOUR, ticks.tick()).await.is_err());
}

#[test]
#[should_panic = "an interval needs a period above zero"]
fn a_zero_period_is_refused() {
    drop(interval(Duration::ZERO));
}

#[sdev::test(start_paused = true)]
async fn a_schedule_is_restarted_at_a_given_time_on_any_clock() {
    for clock in [time::Clock::Monotonic, time::Clock::Realtime] {
        let (mut ticks, start) = (interval(HOUR).clock(clock).unwrap(), time::now());
        assert_eq!(ticks.missed_tick_behavior(), MissedTickBehavior::Skip);
        ticks.tick().await;
        assert!(ticks.tick().now_or_never().is_none());
        ticks.reset_at(start + ms(5000));
        for seconds in [5, 3605] {
            ticks.tick().await;
            assert_eq!((time::now() - start).as_secs(), seconds);
        }
    }
}

#[sdev::test(start_paused = true)]
async fn the_future_inside_a_timeout_can_be_reached() {
    let mut limited = timeout(HOUR, time::sleep(2 * HOUR));
    assert!(!limited.get_ref().is_elapsed());
    limited.get_mut().reset(time::now() + ms(1));
    assert_eq!(limited.await, Ok(()));
}

#[sdev::test]
async fn the_extreme_periods_and_accuracies_work_on_every_clock() {
    for clock in crate::sleep::usable_clocks() {
        for accuracy in [Duration::ZERO, Duration::MAX] {
            let mut ticks = interval(Duration::MAX).accuracy(accuracy).clock(clock).unwrap();
            timeout(ms(20_000), ticks.tick()).await.unwrap();
            assert!(timeout(ms(2), ticks.tick()).await.is_err());
        }
        let shortest = interval(Duration::from_nanos(1)).accuracy(Duration::ZERO);
        let ticks = shortest.clock(clock).unwrap().take(3).count();
        assert_eq!(timeout(ms(20_000), ticks).await.unwrap(), 3);
    }
}
