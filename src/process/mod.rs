//! Child processes: start them, talk to them, signal them and wait for them.
//!
//! ```
//! use sdev::process::Command;
//! use sdev::signal::Signal;
//! use sdev::time::timeout;
//! use std::time::Duration;
//!
//! # sdev::block_on(async {
//! let mut child = Command::new("sleep").arg("60").spawn()?;
//! if timeout(Duration::from_millis(10), child.wait()).await.is_err() {
//!     child.signal(Signal::TERM)?;
//! }
//! assert!(!child.wait().await?.success());
//! # std::io::Result::Ok(()) }).unwrap();
//! ```
//!
//! The pipes to a child have the traits of `futures_io`, and with the feature `tokio` tokio's too.
//!
//! # Effects on the process
//!
//! A child is watched and signalled through a pidfd, so a signal never reaches a process that has
//! taken over its number. sdev reaps its own children, dropped ones too, and nobody else's. Only
//! [`Child::next_change`] touches `SIGCHLD`.
//!
//! # In a sandbox
//!
//! Where `pidfd_open` is refused, as under gVisor, everything works by the child's number instead.
//! Whatever waits for a child is then a [listener](crate::signal::Signals) for `SIGCHLD`, so other
//! code must not take that signal away. Nor should it reap sdev's children, or ignore `SIGCHLD`: the
//! status is lost, and if the number then goes to another child of this process, sdev cannot tell
//! the two apart.

mod child;
mod command;
mod orphans;
mod parent_death;
mod pipes;
mod sigchld;
mod unreaped;

pub use child::{Change, Child};
pub use command::Command;
pub use pipes::{ChildStderr, ChildStdin, ChildStdout};
