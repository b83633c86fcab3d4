//! Sleeps, timeouts and intervals.
//!
//! A timer is a window: it never fires before its deadline, and the loop wakes for it by the
//! deadline plus its *accuracy*. Within the window the loop picks an instant at which the rest of
//! the machine wakes too. The default accuracy is a sixteenth of the duration and at most 250 ms,
//! so short sleeps stay sharp and long ones coalesce.
//!
//! ```
//! use sdev::time::{sleep, timeout};
//! use std::time::Duration;
//!
//! # sdev::block_on(async {
//! sleep(Duration::from_micros(200)).accuracy(Duration::from_micros(1)).await;
//! let never = std::future::pending::<()>();
//! assert!(timeout(Duration::from_millis(5), never).await.is_err());
//! # });
//! ```

mod instant;
mod interval;
mod overdue;
pub mod paused;
mod sleep;
mod timeout;

pub use instant::{elapsed, now, wall_now};
pub use interval::{Interval, MissedTickBehavior, interval, interval_at};
pub use sleep::{Sleep, sleep, sleep_until, sleep_until_wall};
pub use timeout::{Elapsed, Timeout, timeout, timeout_at};

pub use crate::event::Clock;
