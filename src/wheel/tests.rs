//! The wheel against a sorted list.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{BATCH, DEFAULT_ACCURACY, Key, NEVER, Wheel, Window, wake_up};

/// Timers as `(deadline, order of arming) -> (key, end of window)`.
#[derive(Default)]
struct SortedList {
    armed: BTreeMap<(u64, u64), (Key, u64)>,
    count: u64,
}

impl SortedList {
    fn arm(&mut self, key: Key, deadline: u64, accuracy: u64) {
        self.disarm(key);
        self.count += 1;
        self.armed.insert((deadline, self.count), (key, deadline.saturating_add(accuracy)));
    }

    fn disarm(&mut self, key: Key) {
        self.armed.retain(|_, timer| timer.0 != key);
    }

    fn window(&self) -> Window {
        Window {
            earliest: self.armed.keys().next().map_or(NEVER, |timer| timer.0),
            latest: self.armed.values().map(|timer| timer.1).min().unwrap_or(NEVER),
        }
    }

    fn pop_due(&mut self, now: u64) -> Option<Key> {
        let first = self.armed.first_entry().filter(|it| it.key().0 <= now && it.key().0 != NEVER);
        first.map(|first| first.remove().0)
    }
}

/// The rule in the words of its specification, by search rather than by arithmetic.
fn wake_up_by_search(Window { earliest, latest }: Window, phase: u64) -> u64 {
    if earliest == 0 || earliest == NEVER || latest - earliest <= 1 {
        return earliest;
    }
    for grid in [60_000_000, 10_000_000, 1_000_000, 250_000] {
        let near = (latest / grid).saturating_sub(1)..=latest / grid;
        let points = near.filter_map(|step| (step * grid).checked_add(phase % grid));
        match points.filter(|&point| point < latest).max() {
            None => break,
            Some(point) if point >= earliest => return point,
            Some(_) => {}
        }
    }
    latest
}

/// Zero, or a span of any order of magnitude up to `2^bits`.
fn span(rng: &mut Rng, bits: u32) -> u64 {
    rng.u64(..).checked_shr(64 - rng.u32(0..=bits)).unwrap_or(0)
}

fn compare(seed: u64, mut now: u64) {
    let mut rng = Rng::with_seed(seed);
    let phase = rng.u64(..60_000_000);
    let reach = *rng.choice(&[3, 12, 26, 64]).unwrap();
    let (mut wheel, mut list, mut keys) = (Wheel::new(), SortedList::default(), Vec::new());
    // The first window that is wider than the default changes how the wheel keeps the others.
    let wide_from = rng.u32(..900);
    for step in 0..600 {
        match rng.u8(..16) {
            0..=9 => {
                if keys.is_empty() || rng.u8(..3) != 0 {
                    keys.push(wheel.insert(()));
                }
                let key = keys[keys.len() - 1 - span(&mut rng, 8) as usize % keys.len()];
                let deadline = match rng.u8(..20) {
                    0 => now.saturating_sub(span(&mut rng, 64)),
                    1 => NEVER,
                    _ => now.saturating_add(span(&mut rng, reach)),
                };
                let accuracy = match rng.u8(..20) {
                    0 => NEVER,
                    1..10 => DEFAULT_ACCURACY,
                    _ => span(&mut rng, 27),
                };
                let accuracy =
                    if step < wide_from { accuracy.min(DEFAULT_ACCURACY) } else { accuracy };
                wheel.arm(key, deadline, accuracy);
                list.arm(key, deadline, accuracy);
            }
            10 | 11 if !keys.is_empty() => {
                let key = keys.swap_remove(rng.usize(..keys.len()));
                wheel.remove(key);
                list.disarm(key);
            }
            12 | 13 => {
                assert_eq!(wheel.window(), list.window(), "seed {seed}");
                let expected = wake_up_by_search(list.window(), phase);
                assert_eq!(wake_up(wheel.window(), phase), expected, "seed {seed}");
            }
            _ => {
                now = now.saturating_add(span(&mut rng, reach.min(40)) / 8);
                while let Some(key) = list.pop_due(now) {
                    assert_eq!(wheel.pop_due(now), Some(key), "seed {seed}");
                    assert!(!wheel.is_armed(key));
                }
                assert_eq!(wheel.pop_due(now), None, "seed {seed}");
            }
        }
    }
    keys.into_iter().for_each(|key| wheel.remove(key));
    assert_eq!(wheel.window(), Window { earliest: NEVER, latest: NEVER });
    assert_eq!(wheel.by_deadline.levels_in_use(), 0, "seed {seed}");
}

#[test]
fn fires_and_wakes_as_a_sorted_list_from_any_starting_time() {
    for seed in 0..400 {
        compare(seed, span(&mut Rng::with_seed(!seed), 64));
    }
}

#[test]
fn fires_as_a_sorted_list_from_just_below_each_level_boundary() {
    for level in 1..=10 {
        for below in 1..=8 {
            compare(level * 100 + below, (1 << (6 * level)) - below);
        }
    }
}

#[test]
fn a_far_timer_survives_an_interval_that_crosses_each_level_boundary() {
    for level in 1..=10 {
        let start = (1u64 << (6 * level)) - 50;
        let mut wheel = Wheel::new();
        let (far, tick) = (wheel.insert(()), wheel.insert(()));
        wheel.arm(far, start + 1000, 0);
        for now in (start..start + 1000).step_by(7) {
            wheel.arm(tick, now, 0);
            assert_eq!([wheel.pop_due(now), wheel.pop_due(now)], [Some(tick), None]);
        }
        assert_eq!(wheel.pop_due(start + 1000), Some(far));
    }
}

#[test]
fn the_last_move_counts_wherever_a_batch_ends() {
    for moves in 0..3 * BATCH {
        let mut rng = Rng::with_seed(moves as u64);
        let (mut wheel, mut list) = (Wheel::new(), SortedList::default());
        let keys = [(); 20].map(|()| wheel.insert(()));
        for _ in 0..moves {
            let (key, deadline) = (keys[rng.usize(..keys.len())], rng.u64(..10));
            wheel.arm(key, deadline, 1);
            list.arm(key, deadline, 1);
        }
        wheel.disarm(keys[0]);
        list.disarm(keys[0]);
        assert_eq!(wheel.window(), list.window(), "{moves} moves");
        for _ in keys {
            assert_eq!(wheel.pop_due(10), list.pop_due(10), "{moves} moves");
        }
    }
}

#[test]
fn cancelled_timers_leave_nothing_behind_a_live_one() {
    let mut wheel = Wheel::new();
    let live = wheel.insert(());
    wheel.arm(live, 5, 1);
    for round in 0..2_000u64 {
        let keys = [(); 20].map(|()| wheel.insert(()));
        keys.iter().zip(0..).for_each(|(&key, at)| wheel.arm(key, 6 + round * 977 + at * at, 9));
        assert_eq!(wheel.window(), Window { earliest: 5, latest: 6 });
        keys.into_iter().for_each(|key| wheel.remove(key));
    }
    assert_eq!((wheel.len(), wheel.earliest_deadline()), (1, 5));
    assert!(wheel.by_deadline.levels_in_use() <= 11);
}

#[test]
fn wakes_on_the_coarsest_grid_that_fits_and_else_as_late_as_allowed() {
    let wake = |earliest, latest| wake_up(Window { earliest, latest }, 61_234);
    assert_eq!(wake(50_000_000, 130_000_000), 120_061_234);
    assert_eq!(wake(1_000_000, 15_000_000), 10_061_234);
    assert_eq!(wake(1_000_000, 2_500_000), 2_061_234);
    assert_eq!(wake(1_100_000, 1_350_000), 1_311_234);
    assert_eq!(wake(1_311_234, 1_311_240), 1_311_234);
    assert_eq!(wake(1_100_000, 1_311_234), 1_311_234);
    assert_eq!(wake(1_100_000, 1_200_000), 1_200_000);
    assert_eq!(wake(1_100_000, 1_100_001), 1_100_000);
    assert_eq!(wake(0, 250_000), 0);
}

#[test]
fn changes_that_nobody_asks_about_take_bounded_memory_and_keep_their_order() {
    let mut wheel = Wheel::new();
    let keys = [(); 7].map(|()| wheel.insert(()));
    for &key in keys.iter().cycle().take(keys.len() * 1000 + 3) {
        wheel.arm(key, 5, 1);
        assert!(wheel.by_deadline.lists.entries() <= 200);
    }
    let fired: Vec<_> = std::iter::from_fn(|| wheel.pop_due(5)).collect();
    assert_eq!(fired, [&keys[3..], &keys[..3]].concat());
}

/// Long lists, and enough stale entries for sweeps to merge blocks and to empty levels.
#[test]
fn many_timers_that_move_and_go_fire_in_order_and_leave_few_entries() {
    for seed in 0..12 {
        let mut rng = Rng::with_seed(seed);
        let reach = [50, 100_000, 1 << 40][seed as usize % 3];
        let (mut wheel, mut timers) = (Wheel::new(), Vec::<(u64, u32, Key)>::new());
        for step in 0..60_000 {
            let (deadline, is_filling) = (rng.u64(..reach), step / 10_000 % 2 == 0);
            let place = (!timers.is_empty()).then(|| rng.usize(..timers.len()));
            match (rng.u8(..3), place) {
                (0, Some(place)) if !is_filling => wheel.remove(timers.swap_remove(place).2),
                (1.., Some(place)) => {
                    let (_, _, key) = timers[place];
                    wheel.arm(key, deadline, deadline % 7);
                    timers[place] = (deadline, step, key);
                }
                _ => {
                    let key = wheel.insert(());
                    wheel.arm(key, deadline, deadline % 7);
                    timers.push((deadline, step, key));
                }
            }
            if rng.u16(..500) == 0 {
                let earliest = timers.iter().map(|it| it.0).min().unwrap_or(NEVER);
                let latest = timers.iter().map(|it| it.0 + it.0 % 7).min().unwrap_or(NEVER);
                assert_eq!(wheel.window(), Window { earliest, latest }, "seed {seed}");
            }
            for index in [&wheel.by_deadline, &wheel.by_window_end] {
                assert!(index.lists.entries() <= 3 * timers.len() + 200, "seed {seed}");
            }
            if step == 49_999 {
                timers.sort_by_key(|&(deadline, step, _)| (deadline, step));
                for (_, _, key) in timers.drain(..timers.len() / 2) {
                    assert_eq!(wheel.pop_due(reach), Some(key), "seed {seed}");
                    wheel.remove(key);
                }
            }
        }
    }
}
