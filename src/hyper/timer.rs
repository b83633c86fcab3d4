//! hyper's timeouts, on sdev's timers.

use std::pin::Pin;
use std::time::{Duration, Instant};

use hyper::rt;

use crate::time::{self, Sleep};

/// Gives hyper sdev's [sleeps](time::sleep), with their default accuracy. It follows
/// [paused time](time::paused). Without a timer, hyper has no timeout for reading headers.
///
/// ```
/// let mut server = hyper::server::conn::http1::Builder::new();
/// server.timer(sdev::hyper::Timer::new()).header_read_timeout(std::time::Duration::from_secs(5));
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Timer(());

impl Timer {
    /// Makes one.
    pub fn new() -> Self {
        Self(())
    }
}

impl rt::Sleep for Sleep {}

impl rt::Timer for Timer {
    fn sleep(&self, duration: Duration) -> Pin<Box<dyn rt::Sleep>> {
        Box::pin(time::sleep(duration))
    }

    fn sleep_until(&self, deadline: Instant) -> Pin<Box<dyn rt::Sleep>> {
        Box::pin(time::sleep_until(deadline))
    }

    fn now(&self) -> Instant {
        time::now()
    }

    fn reset(&self, sleep: &mut Pin<Box<dyn rt::Sleep>>, deadline: Instant) {
        match sleep.as_mut().downcast_mut_pin::<Sleep>() {
            Some(ours) => ours.get_mut().reset(deadline),
            None => *sleep = self.sleep_until(deadline),
        }
    }
}
