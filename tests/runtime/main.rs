//! Start-up, shutdown and seeing inside.

#[path = "../support/mod.rs"]
mod support;

mod draining;
mod growth;
mod guards;
mod inside;
mod metrics;
mod reports;
mod runs;
mod shutdown;

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Duration;

use sdev::runtime::{Builder, Metrics, Outcome, Shutdown, ShutdownGuard};

const SECOND: Duration = Duration::from_secs(1);

fn paused() -> Builder {
    Builder::new().start_paused(true)
}

#[test]
fn the_types_have_their_auto_traits() {
    fn all<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    all::<(Builder, Metrics, Outcome<u8>, Shutdown, ShutdownGuard)>();
}
