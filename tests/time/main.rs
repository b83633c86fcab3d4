//! Sleeps, timeouts and intervals.

#[path = "../support/mod.rs"]
mod support;

mod interval;
mod paused;
mod quiet;
mod sleep;

use std::time::Duration;

const EXACT: Duration = Duration::from_micros(1);
const HOUR: Duration = Duration::from_secs(3600);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
