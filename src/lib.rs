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
//!
//! # Where to look
//!
//! | For | See |
//! |---|---|
//! | Tasks, priorities and blocking work | [`task`] |
//! | Sleeps, timeouts, intervals and the test clock | [`time`] |
//! | Sockets, other descriptors and the standard streams | [`net`], [`io`] |
//! | Files and folders | [`fs`] |
//! | Signals, children, file changes and pressure | [`signal`], [`process`], [`watch`], [`pressure`] |
//! | Shutdown, hosting tokio, and the service manager | [`runtime`], [`service`] |
//! | The loop itself, with callbacks | [`event`] |
//!
//! The feature `macros`, which is on by default, adds the two attributes. The features `hyper`,
//! `netlink` and `zbus` add the modules of those names. With the feature `tokio`,
//! [`#[sdev::main(tokio)]`](runtime#hosting-tokio) runs crates that need tokio, and every stream has
//! tokio's I/O traits. sdev has no channels, locks or combinators: those of `futures` and
//! `tokio::sync` work on it.
//!
//! # Errors
//!
//! A call that is one system call gives its bare errno. Where a step that the caller cannot see
//! fails, the error names the step, keeps the [kind](std::io::Error::kind), and has the kernel's
//! error as its source. A bounded queue that has overflowed gives
//! [`QuotaExceeded`](std::io::ErrorKind::QuotaExceeded), and goes on working. Failures that have no
//! caller to tell go to the `log` crate, or to standard error if no logger is installed.
#![deny(unsafe_code)]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("sdev runs on 64-bit Linux only");

mod error;
mod fairness;
mod memory;
mod report;
mod sorted_map;
mod sync;
mod sys;
mod wheel;

pub mod event;
pub mod fs;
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
#[cfg(feature = "zbus")]
pub mod zbus;

pub use event::Priority;
#[cfg(feature = "macros")]
pub use sdev_macros::{main, test};
pub use task::{block_on, spawn};

/// What the attributes expand to beside the option `tokio`.
#[cfg(feature = "tokio")]
#[doc(hidden)]
#[macro_export]
macro_rules! __with_tokio {
    ($($code:tt)*) => { $($code)* };
}

/// What the attributes expand to beside the option `tokio`.
#[cfg(not(feature = "tokio"))]
#[doc(hidden)]
#[macro_export]
macro_rules! __with_tokio {
    ($($code:tt)*) => {
        ::core::compile_error!("this option needs sdev's feature `tokio`: cargo add sdev -F tokio")
    };
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
mod readme {}

#[cfg(doctest)]
#[doc = include_str!("../docs/timers.md")]
mod timers_page {}

#[cfg(doctest)]
#[doc = include_str!("../docs/services.md")]
mod services_page {}

#[cfg(all(doctest, feature = "tokio"))]
#[doc = include_str!("../docs/from-tokio.md")]
mod from_tokio_page {}

#[cfg(all(doctest, feature = "netlink"))]
#[doc = include_str!("../docs/netlink.md")]
mod netlink_page {}
