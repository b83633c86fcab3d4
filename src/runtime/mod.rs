//! The life of a program: what [`#[sdev::main]`](crate::main) runs.
//!
//! Shutdown begins when `main` returns or [`exit`] is called. Then, in this order:
//!
//! 1. [`shutdown`] completes for every task that awaits it. If `main` has ever polled it, `main` may finish.
//! 2. The hooks of [`on_exit`] run by priority, with tasks, I/O and timers still working.
//! 3. Work that holds a [`ShutdownGuard`] may finish.
//! 4. When all that is done, or at the [deadline](Builder::exit_deadline), the tasks are dropped.
//! 5. The loop's [exit sources](crate::event::Loop::add_exit) run.
//! 6. Guarded work that the last two steps began may finish.
//! 7. [Notifications](crate::service#notifications) that still wait are sent.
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
mod driver;
mod dump;
mod life;
mod options;
mod shutdown;
mod signals;

pub use builder::Builder;
pub use dump::dump;
pub use life::Outcome;
pub use shutdown::{Shutdown, exit, on_exit, shutdown};

pub use crate::task::shutdown_guard::ShutdownGuard;
