//! Unix signals as futures and streams.
//!
//! ```
//! use sdev::signal::{Signal, Signals};
//!
//! #[sdev::main]
//! async fn main() -> std::io::Result<()> {
//!     let mut signals = Signals::new([Signal::HUP, Signal::TERM])?;
//! #   rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::TERM)?;
//!     while signals.recv().await?.signal() == Signal::HUP {
//!         println!("reloading");
//!     }
//!     Ok(())
//! }
//! ```
//!
//! # Effects on the process
//!
//! While a signal has a listener, sdev's handler takes the place of its disposition, and an earlier
//! handler is not called. The last listener to go restores the disposition, unless someone has
//! replaced the handler meanwhile. No thread's mask changes, so threads that were started earlier
//! are safe and children inherit nothing. Other threads' system calls are restarted where
//! `SA_RESTART` does that.
//!
//! With the feature `tokio`, both runtimes can listen for one signal, in any order. For that, an
//! earlier handler is called after all if it has the flags of tokio's: `SA_SIGINFO` and
//! `SA_RESTART`, and none of `SA_ONSTACK`, `SA_RESETHAND` and `SA_NODEFER`.
//!
//! Once `main` under [`#[sdev::main]`](crate::main) has returned, no signal that ever had a
//! listener ends the process: it ends with `main`'s result. Between the drop of the last listener
//! and that return, the earlier disposition acts, so let a listener outlive `main`'s other values.

mod cursors;
mod listener;
mod registry;

pub use crate::sys::signal::{InvalidSignal, Signal, SignalInfo};
pub(crate) use cursors::OVERFLOW;
pub use listener::{Signals, ctrl_c};
pub(crate) use registry::{is_ignored, swallow_until_exit};
