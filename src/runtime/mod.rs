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
//!
//! # Hosting tokio
//!
//! With the feature `tokio`, `#[sdev::main(tokio)]` takes the place of `#[tokio::main]`. tokio's tasks,
//! sockets, timers and children then work in every task, callback and exit hook, and sdev's futures
//! work in tokio's tasks. It all runs on one thread, where tokio's own default is one for each core.
//!
//! - Together, tokio's tasks take turns with sdev's at [`Priority::NORMAL`](crate::Priority::NORMAL).
//!   More urgent tasks go first, so one that is always ready also keeps tokio's sockets and timers
//!   waiting. Less urgent ones still get turns beside tokio's.
//! - They run until step 4 above, and are dropped just after sdev's. tokio's blocking jobs are waited
//!   for until the deadline.
//! - One that holds the thread stops the watchdog's pings, and counts for
//!   [`stall_warning`](Builder::stall_warning). The loop gets a turn after at most 16 of tokio's
//!   polls, so both count those together. A panic in one goes to its handle and to the panic
//!   hook, as on tokio: [`exit_on_panic`](Builder::exit_on_panic) does not see it.
//! - `start_paused` is refused.
//!
//! `worker_threads = N` moves tokio's tasks to its multi-threaded runtime, where `block_in_place`
//! works too. On tokio's threads, [`shutdown`], [`exit`], [`ShutdownGuard`],
//! [`service`](crate::service) and [`Handle::current`](crate::task::Handle::current) reach the loop
//! of `main`. A future that needs a loop of its own thread, such as a sleep, fails there with a
//! message that names `Handle`.

mod builder;
mod driver;
mod dump;
#[cfg(feature = "tokio")]
mod host;
mod life;
mod metrics;
mod options;
mod shutdown;
mod signals;

pub use builder::Builder;
pub use dump::dump;
pub use life::Outcome;
pub use metrics::{Metrics, metrics};
pub use shutdown::{Shutdown, exit, on_exit, shutdown};

pub use crate::task::shutdown_guard::ShutdownGuard;
