//! The test clock.

use std::io::Write;
use std::time::{Duration, Instant};

use futures::{AsyncReadExt, poll};
use sdev::event::Loop;
use sdev::io::Async;
use sdev::spawn;
use sdev::time::{self, Clock, paused, sleep, sleep_until_wall, timeout};

use crate::support::Trail;
use crate::{HOUR, ms};

#[sdev::test(start_paused = true)]
async fn time_jumps_exactly_to_each_deadline() {
    let (real, start) = (Instant::now(), time::now());
    std::thread::sleep(ms(2));
    assert_eq!(time::now(), start);
    sleep(24 * HOUR).await;
    assert_eq!(time::now() - start, 24 * HOUR);
    assert!(real.elapsed() < HOUR);
}

#[sdev::test(start_paused = true)]
async fn sleeps_due_together_wake_by_deadline_then_in_the_order_they_were_set() {
    let trail = Trail::new();
    for (name, hours) in [('c', 2), ('a', 1), ('d', 2), ('b', 1)] {
        let (nap, note) = (sleep(hours * HOUR), trail.when_polled(name));
        spawn(async {
            nap.await;
            note.await;
        });
    }
    sdev::task::yield_now().await;
    paused::stall(3 * HOUR);
    sleep(ms(1)).await;
    assert_eq!(String::from_iter(trail.events()), "abcd");
}

#[sdev::test(start_paused = true)]
async fn a_ready_descriptor_comes_before_a_jump() -> std::io::Result<()> {
    let (reader, mut writer) = std::io::pipe()?;
    let start = time::now();
    spawn(async move { writer.write_all(b"!") });
    timeout(HOUR, Async::new(reader)?.read_exact(&mut [0])).await??;
    assert_eq!(time::now(), start);
    Ok(())
}

#[sdev::test(start_paused = true)]
async fn a_reset_moves_a_waiting_sleep_either_way_and_revives_a_finished_one() {
    let (start, mut nap) = (time::now(), sleep(2 * HOUR));
    for hours in [1, 5, 6] {
        let _ = poll!(&mut nap);
        nap.reset(start + 4 * HOUR * hours);
        let _ = poll!(&mut nap);
        nap.reset(start + HOUR * hours);
        assert_eq!(nap.deadline(), start + HOUR * hours);
        (&mut nap).await;
        assert_eq!(time::now(), start + HOUR * hours);
    }
}

/// After how many monotonic hours a three-hour sleep on each clock ends, if `trick` is played.
async fn hours_on_each_clock(trick: impl FnOnce()) -> Vec<u64> {
    let start = time::now();
    let naps = [
        sleep(3 * HOUR),
        sleep(3 * HOUR).clock(Clock::Boottime).unwrap(),
        sleep(3 * HOUR).clock(Clock::RealtimeAlarm).unwrap(),
        sleep_until_wall(time::wall_now() + 3 * HOUR),
    ];
    let tasks = naps.map(|nap| {
        spawn(async move {
            nap.await;
            (time::now() - start).as_secs() / 3600
        })
    });
    sleep(ms(1)).await;
    trick();
    futures::future::try_join_all(tasks).await.unwrap()
}

#[sdev::test(start_paused = true)]
async fn each_timer_follows_its_own_clock_through_a_suspend_and_steps_of_the_wall_clock() {
    assert_eq!(hours_on_each_clock(|| paused::suspend(HOUR)).await, [3, 2, 2, 2]);
    let forward = || paused::set_wall_clock(time::wall_now() + HOUR);
    assert_eq!(hours_on_each_clock(forward).await, [3, 3, 2, 2]);
    let back = || paused::set_wall_clock(time::wall_now() - HOUR);
    assert_eq!(hours_on_each_clock(back).await, [3, 3, 4, 4]);
}

#[sdev::test(start_paused = true)]
async fn time_sources_follow_the_test_clock() -> std::io::Result<()> {
    let (trail, start) = (Trail::new(), time::now());
    let inside = trail.clone();
    let deadline = Clock::Boottime.now() + HOUR;
    let _timer = Loop::thread_default()?.add_time(
        Clock::Boottime,
        deadline,
        Duration::ZERO,
        move |_, _| {
            inside.push(time::now() - start);
            Ok(())
        },
    )?;
    sleep(2 * HOUR).await;
    assert_eq!(trail.events(), [HOUR]);
    Ok(())
}

#[test]
fn time_runs_again_after_a_paused_runtime() {
    sdev::runtime::Builder::new().start_paused(true).run(async { sleep(HOUR).await }).unwrap();
    let start = Instant::now();
    sdev::block_on(sleep(ms(3)));
    assert!(start.elapsed() >= ms(3) && time::now() < start + HOUR);
}

#[sdev::test]
#[should_panic = "start_paused = true"]
async fn tricks_need_paused_time() {
    paused::suspend(HOUR);
}

#[sdev::test(start_paused = true)]
async fn a_hold_lets_real_io_beat_its_timeout() -> std::io::Result<()> {
    let (reader, mut writer) = std::io::pipe()?;
    let (mut reader, start) = (Async::new(reader)?, time::now());
    assert!(timeout(HOUR, reader.read_exact(&mut [0])).await.is_err());

    let hold = paused::hold();
    let peer = std::thread::spawn(move || {
        std::thread::sleep(ms(20));
        writer.write_all(b"!")
    });
    timeout(ms(1), reader.read_exact(&mut [0])).await??;
    drop(hold);
    assert_eq!(time::elapsed(start), HOUR);
    peer.join().unwrap()
}

/// Waits in real time, without holding the clock as a blocking job would.
async fn a_real_moment() {
    let (sender, receiver) = futures::channel::oneshot::channel();
    let thread = std::thread::spawn(|| {
        std::thread::sleep(ms(10));
        sender.send(())
    });
    receiver.await.unwrap();
    thread.join().unwrap().unwrap();
}

#[sdev::test(start_paused = true)]
async fn time_jumps_again_when_the_last_hold_is_dropped() {
    let (start, sleeper) = (time::now(), spawn(sleep(HOUR)));
    for hold in [paused::hold(), paused::hold()] {
        a_real_moment().await;
        assert!(!sleeper.is_finished() && time::elapsed(start).is_zero());
        drop(hold);
    }
    sleeper.await.unwrap();
    assert_eq!(time::elapsed(start), HOUR);
}

#[sdev::test(start_paused = true)]
async fn a_held_loop_sleeps_rather_than_spin() {
    let (_hold, _sleeper) = (paused::hold(), spawn(sleep(ms(1))));
    a_real_moment().await;
    assert!(Loop::thread_default().unwrap().iteration() < 10);
}

#[sdev::test(start_paused = true)]
async fn a_stall_moves_a_held_clock_and_fires_what_is_due() {
    let (_hold, start, sleeper) = (paused::hold(), time::now(), spawn(sleep(HOUR)));
    sdev::task::yield_now().await;
    paused::stall(2 * HOUR);
    sleeper.await.unwrap();
    assert_eq!(time::elapsed(start), 2 * HOUR);
}

#[sdev::test]
#[should_panic = "start_paused = true"]
async fn a_hold_needs_paused_time() {
    let _hold = paused::hold();
}

#[sdev::test(start_paused = true)]
async fn elapsed_follows_the_paused_clock_and_is_zero_for_the_future() {
    let start = time::now();
    sleep(HOUR).await;
    assert_eq!((time::elapsed(start), time::elapsed(start + 2 * HOUR)), (HOUR, Duration::ZERO));
}

#[test]
fn elapsed_is_real_while_time_runs() {
    let start = Instant::now();
    std::thread::sleep(ms(2));
    assert!(time::elapsed(start) >= ms(2));
    assert!(time::elapsed(start) <= start.elapsed());
}
