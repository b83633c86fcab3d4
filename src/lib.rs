//! The async runtime for Linux services.
//!
//! sdev's reactor is a Rust implementation of systemd's sd-event: priorities, timers that coalesce
//! across the whole machine, signals, children and exit handlers. A single-threaded executor turns
//! those into futures.
//!
//! ```
//! use sdev::time::sleep;
//! use std::time::Duration;
//!
//! #[sdev::main]
//! async fn main() -> std::io::Result<()> {
//!     let task = sdev::spawn(async {
//!         sleep(Duration::from_millis(10)).await;
//!         "rested"
//!     });
//!     println!("{}", task.await?);
//!     Ok(())
//! }
//! ```
#![deny(unsafe_code)]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("sdev runs on 64-bit Linux only");

mod error;
mod sys;
mod wheel;

pub mod event;
#[cfg(feature = "hyper")]
pub mod hyper;
pub mod io;
pub mod net;
#[cfg(feature = "netlink")]
pub mod netlink;
pub mod pressure;
pub mod process;
pub mod runtime;
pub mod service;
pub mod signal;
pub mod task;
pub mod time;
pub mod watch;

pub use event::Priority;
#[cfg(feature = "macros")]
pub use sdev_macros::{main, test};
pub use task::{block_on, spawn};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
mod readme {}

#[cfg(doctest)]
#[doc = include_str!("../docs/timers.md")]
mod timers_page {}

#[cfg(all(doctest, feature = "macros", feature = "netlink"))]
#[doc = include_str!("../docs/netlink.md")]
mod netlink_page {}
