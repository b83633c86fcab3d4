//! Timers share wake-ups, and an idle program has none.

use std::time::{Duration, Instant};

use sdev::event::Loop;
use sdev::time::sleep;
use sdev::{block_on, runtime, spawn};

use crate::{EXACT, ms, support};

#[test]
fn a_thousand_napping_tasks_wake_the_thread_four_times_a_second() {
    support::isolated(|| {
        block_on(async {
            let mut rng = fastrand::Rng::with_seed(1);
            let naps: Vec<_> = (0..1000).map(|_| spawn(sleep(ms(rng.u64(4000..8000))))).collect();
            let event_loop = Loop::thread_default().unwrap();
            for nap in naps {
                nap.await.unwrap();
            }
            // The deadlines span four seconds, which has seventeen points of the 250 ms grid.
            assert!((1..=18).contains(&event_loop.wake_ups()), "{}", event_loop.wake_ups());
        });
    });
}

#[test]
fn an_idle_program_makes_no_wake_ups_and_starts_no_threads() {
    support::single_threaded(|| {
        let idle = async {
            spawn(sleep(crate::HOUR));
            sleep(ms(1)).await;
            let switches = support::context_switches();
            sleep(ms(1500)).await;
            assert!(support::context_switches() - switches <= 1);
            assert_eq!(support::threads(), 1);
        };
        runtime::Builder::new().run(idle).unwrap();
    });
}

/// How often the loop wakes for twenty sleeps that end 5 ms apart.
async fn wake_ups_for_staggered_sleeps(accuracy: Duration) -> u64 {
    let (start, event_loop) = (Instant::now(), Loop::thread_default().unwrap());
    let before = event_loop.wake_ups();
    let nap = |step: u64| sdev::time::sleep_until(start + ms(100 + 5 * step)).accuracy(accuracy);
    futures::future::join_all((0..20).map(nap)).await;
    event_loop.wake_ups() - before
}

#[sdev::test(timer_accuracy = "250ms")]
async fn the_program_s_default_accuracy_applies_where_a_timer_sets_none() {
    assert!(wake_ups_for_staggered_sleeps(Duration::ZERO).await <= 2);
    // A busy machine may sleep through several, but not every time.
    for _ in 0..20 {
        if wake_ups_for_staggered_sleeps(EXACT).await > 2 {
            return;
        }
    }
    panic!("exact sleeps were coalesced");
}
