//! The life of a program: what [`#[sdev::main]`](crate::main) runs.
//!
//! Shutdown begins when `main` returns or [`exit`] is called. Then, in this order:
//!
//! 1. [`shutdown`] completes for every task that awaits it. If `main` is one, it may finish.
//! 2. The hooks of [`on_exit`] run by priority, with tasks, I/O and timers still working.
//! 3. When they are done, or at the [deadline](Builder::exit_deadline), the tasks are dropped.
//! 4. The loop's [exit sources](crate::event::Loop::add_exit) run.
//! 5. [Notifications](crate::service#notifications) that still wait are sent.
//!
//! ```
//! use sdev::{Priority, runtime};
//!
//! #[sdev::main]
//! async fn main() {
//!     runtime::on_exit(Priority::NORMAL, async { println!("flushed") });
//!     sdev::spawn(async { runtime::exit(0) });
//!     runtime::shutdown().await;
//! }
//! ```

mod builder;
mod dump;
mod hooks;
mod life;
mod shutdown;
mod signals;

pub use builder::Builder;
pub use dump::dump;
pub use hooks::on_exit;
pub use life::Outcome;
pub use shutdown::{Shutdown, exit, shutdown};
