//! The work that every contestant does, written once.
//!
//! A contestant is a program that takes one [`Job`] from its arguments, does it, prints its
//! figures and exits. Runtimes implement [`tasks::Runtime`], callback loops implement
//! [`callbacks::EventLoop`], and file APIs implement [`files::Files`].

pub mod callbacks;
pub mod files;
mod job;
mod meter;
pub mod report;
pub mod sockets;
pub mod tasks;
mod usage;

pub use job::{Job, Limit, Workload};
pub use meter::{Meter, median};
pub use usage::cpu_time_of_children;

use std::time::Duration;

/// The seed of every random choice, so that all contestants make the same ones.
const SEED: u64 = 0x5de7;

/// A delay of one to ten minutes, for a timer that is not meant to fire.
fn distant(random: &mut fastrand::Rng) -> Duration {
    Duration::from_micros(random.u64(60_000_000..600_000_000))
}
