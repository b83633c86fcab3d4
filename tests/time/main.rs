//! Sleeps, timeouts and intervals.

#[path = "../support/mod.rs"]
mod support;

mod interval;
mod paused;
mod quiet;
mod sleep;

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Duration;

use sdev::time::{Clock, Elapsed, Interval, MissedTickBehavior, Sleep, Timeout};

const EXACT: Duration = Duration::from_micros(1);
const HOUR: Duration = Duration::from_secs(3600);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[test]
fn the_types_have_their_auto_traits() {
    fn all<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    fn local<T: Unpin + UnwindSafe + RefUnwindSafe + std::fmt::Debug>() {}
    all::<(Sleep, Interval, Timeout<std::future::Ready<()>>)>();
    all::<(Clock, Elapsed, MissedTickBehavior)>();
    local::<sdev::time::paused::Hold>();
}
