//! Tasks: futures that run on the thread's default loop.
//!
//! Tasks and callback sources share one order of [`Priority`](crate::Priority). A more urgent task
//! runs after at most one more poll or 50 µs of less urgent ones, whichever is longer. Equals take
//! turns, and sdev's futures yield after 128 operations that were ready at once.
//!
//! A task is polled and dropped only on its own thread. Its waker works from any thread.
//!
//! # Panics in tasks
//!
//! A panic in a task, or in the destructor of its future, ends that task alone, and its
//! [`JoinHandle`] gives a [`JoinError`]. If nobody takes that, the panic is logged; see also
//! [`exit_on_panic`](crate::runtime::Builder::exit_on_panic).

mod abort;
pub(crate) mod block_on;
pub(crate) mod blocking;
pub(crate) mod budget;
mod cell;
pub(crate) mod executor;
mod handle;
pub(crate) mod inbox;
mod join;
mod join_error;
mod join_set;
pub(crate) mod label;
mod list;
#[cfg(all(test, loom))]
pub(crate) mod model;
mod pool;
mod remote;
mod run_queue;
mod spare;
mod spawn;
pub(crate) mod table;
mod waker;

pub use abort::AbortHandle;
pub use block_on::block_on;
pub use blocking::spawn_blocking;
pub use budget::yield_now;
pub use handle::Handle;
pub use join::JoinHandle;
pub use join_error::JoinError;
pub(crate) use join_error::discard;
pub use join_set::JoinSet;
pub use remote::RemoteJoinHandle;
pub use spawn::{Builder, Spawner, current_priority, spawn};
pub(crate) use waker::TaskId;
