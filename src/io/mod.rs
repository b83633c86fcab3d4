//! Waiting for descriptors, the standard streams, FIFOs, and relaying between two streams.
//!
//! Every stream has the traits of `futures_io`. With the feature `tokio` it has tokio's too.

mod adapter;
mod copy;
mod descriptor;
mod fifo;
mod inherited;
mod ready;
mod registration;
pub(crate) mod retry;
mod stdio;
#[cfg(feature = "tokio")]
mod tokio;
mod turns;
pub(crate) mod waiters;

pub use adapter::Async;
pub use copy::copy_bidirectional;
pub use fifo::Fifo;
pub(crate) use ready::check_ready;
pub(crate) use registration::{Direction, Origin, Registration};
pub use stdio::{Stderr, Stdin, Stdout, stderr, stdin, stdout};

#[cfg(feature = "tokio")]
pub(crate) use self::tokio::{recv_into, tokio_write};
