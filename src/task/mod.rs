//! Tasks: futures that run on the thread's default loop.
//!
//! Tasks and callback sources share one order of [`Priority`](crate::Priority). A more urgent task
//! runs after at most one more poll or 50 µs of less urgent ones, whichever is longer. Equals take
//! turns, and sdev's futures yield after 128 operations that were ready at once. Channels and locks
//! from other crates do not: see [`cooperative`].
//!
//! A task is polled and dropped only on its own thread. Its waker works from any thread.
//!
//! # Panics in tasks
//!
//! A panic in a task, or in the destructor of its future, ends that task alone, and its
//! [`JoinHandle`] gives a [`JoinError`]. If nobody takes that, the panic is reported with the
//! task's name and where it was spawned; see also
//! [`exit_on_panic`](crate::runtime::Builder::exit_on_panic).

// To read the code, follow a task: `spawn` makes its `cell`, which goes into the `table` and onto a
// `run_queue`. The loop dispatches that queue to `scheduler::run_slice`, which polls the task. Its
// `waker` puts it back on the queue, through the `inbox` if that is called on another thread. All of
// a thread's state is in `context`.
//
// The modules are listed so that each imports only those above it. The one exception is that a
// task's cell, its run queue and the list between them point at each other.

// Plain data, which knows nothing of the thread that it is on.
mod allocator;
mod id;
pub(crate) mod label;

mod join_error;

pub(crate) mod inbox;
pub(crate) mod run;

pub(crate) mod executor;

mod cell;
mod list;
mod run_queue;

mod table;

// The thread's context, which holds the above, and what works on it.
pub(crate) mod context;

pub(crate) mod budget;
pub(crate) mod dump;
pub(crate) mod shutdown_guard;
mod tidy;
mod unclaimed;
pub(crate) mod waker;

pub(crate) mod lifecycle;
pub(crate) mod pool;

mod keep_alive;
pub(crate) mod waiting;

pub(crate) mod enter;
pub(crate) mod scheduler;

// What users call.
mod abort;

mod join;
mod remote;

mod spawn;

pub(crate) mod block_on;
pub(crate) mod blocking;
mod handle;
mod join_set;

#[cfg(all(test, loom))]
pub(crate) mod model;

pub use abort::AbortHandle;
pub use block_on::block_on;
pub use blocking::spawn_blocking;
pub use budget::{consume_budget, cooperative, yield_now};
pub use context::current_priority;
pub use handle::Handle;
pub(crate) use id::{ExecutorId, TaskId};
pub use join::JoinHandle;
pub use join_error::JoinError;
pub use join_set::JoinSet;
pub(crate) use keep_alive::KeepAlive;
pub(crate) use remote::AbortOnDrop;
pub use remote::RemoteJoinHandle;
pub(crate) use shutdown_guard::ShutdownGuard;
pub use spawn::{Builder, Spawner, spawn};
pub(crate) use unclaimed::discard;
