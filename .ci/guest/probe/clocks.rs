//! Timers on every clock, while the guest's wall clock is set or the guest is suspended.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime, clock_settime};
use sdev::event::{Loop, Source, Time};
use sdev::process::Command;
use sdev::task::JoinHandle;
use sdev::time::Clock::{self, Boottime, BoottimeAlarm, Monotonic, Realtime, RealtimeAlarm};
use sdev::time::sleep;

const ALL: [Clock; 5] = [Monotonic, Boottime, BoottimeAlarm, Realtime, RealtimeAlarm];
const HOUR: i64 = 3600;
/// The time that a timer has to fire in, on an emulated machine.
const SLACK: Duration = Duration::from_secs(1);

/// A future and a callback source with the same deadline.
struct Timers {
    clock: Clock,
    future: JoinHandle<()>,
    callback_has_run: Rc<Cell<bool>>,
    _source: Source<Time>,
}

fn set(clocks: &[Clock], seconds: u64) -> io::Result<Vec<Timers>> {
    let (delay, accuracy) = (Duration::from_secs(seconds), Duration::from_millis(1));
    let timers = |&clock: &Clock| {
        let future = sdev::spawn(sleep(delay).accuracy(accuracy).clock(clock)?);
        let callback_has_run = Rc::new(Cell::new(false));
        let flag = Rc::clone(&callback_has_run);
        let on_time = move |_: &Source<Time>, _| {
            flag.set(true);
            Ok(())
        };
        let source =
            Loop::thread_default()?.add_time(clock, clock.now() + delay, accuracy, on_time);
        Ok(Timers { clock, future, callback_has_run, _source: source? })
    };
    clocks.iter().map(timers).collect()
}

/// The pause is no timer of sdev's, so that it cannot go wrong together with those that it judges.
async fn assert_fired_after(pause: Duration, timers: &[Timers], expected: &[Clock]) {
    sdev::task::spawn_blocking(move || std::thread::sleep(pause)).await.unwrap();
    for Timers { clock, future, callback_has_run, .. } in timers {
        let fired = [future.is_finished(), callback_has_run.get()];
        assert_eq!(fired, [expected.contains(clock); 2], "the future and the source on {clock:?}");
    }
}

fn step_wall_clock(seconds: i64) -> io::Result<()> {
    let mut time = clock_gettime(ClockId::Realtime);
    time.tv_sec += seconds;
    Ok(clock_settime(ClockId::Realtime, time)?)
}

pub async fn step_ahead() -> io::Result<()> {
    let timers = set(&ALL, 5)?;
    assert_fired_after(SLACK, &timers, &[]).await;
    step_wall_clock(HOUR)?;
    assert_fired_after(SLACK, &timers, &[Realtime, RealtimeAlarm]).await;
    assert_fired_after(4 * SLACK, &timers, &ALL).await;
    step_wall_clock(-HOUR)
}

pub async fn step_back() -> io::Result<()> {
    let timers = set(&ALL, 4)?;
    assert_fired_after(SLACK, &timers, &[]).await;
    step_wall_clock(-HOUR)?;
    assert_fired_after(4 * SLACK, &timers, &[Monotonic, Boottime, BoottimeAlarm]).await;
    step_wall_clock(HOUR)?;
    assert_fired_after(SLACK, &timers, &ALL).await;
    Ok(())
}

/// Gives the time for which the machine was asleep.
async fn suspend_for(seconds: u64) -> io::Result<Duration> {
    let asleep_so_far = || Boottime.now().saturating_sub(Monotonic.now());
    let before = asleep_so_far();
    let mut rtcwake = Command::new("rtcwake");
    let output =
        rtcwake.args(["--mode", "mem", "--seconds", &seconds.to_string()]).output().await?;
    assert!(output.status.success(), "{output:?}");
    Ok(asleep_so_far().saturating_sub(before))
}

pub async fn suspend() -> io::Result<()> {
    let (start, timers) = (Instant::now(), set(&[Monotonic, Boottime, Realtime], 15)?);
    // These would end the suspend, so they are due after it.
    let alarms = set(&[BoottimeAlarm, RealtimeAlarm], 25)?;
    let asleep = suspend_for(16).await?;
    println!("asleep for {asleep:.1?}");
    assert!(asleep > Duration::from_secs(8));
    assert_fired_after(SLACK, &timers, &[Boottime, Realtime]).await;
    let until = |seconds| Duration::from_secs(seconds).saturating_sub(start.elapsed()) + SLACK;
    assert_fired_after(until(25).saturating_sub(asleep), &alarms, &ALL).await;
    assert_fired_after(until(15), &timers, &ALL).await;
    Ok(())
}

pub async fn alarms() -> io::Result<()> {
    for clock in [BoottimeAlarm, RealtimeAlarm] {
        let timers = set(&[clock], 10)?;
        let asleep = suspend_for(60).await?;
        println!("{clock:?}: asleep for {asleep:.1?} of 60s");
        assert!((SLACK..Duration::from_secs(30)).contains(&asleep));
        assert_fired_after(2 * SLACK, &timers, &[clock]).await;
    }
    Ok(())
}
