//! Waiting for descriptors, and the standard streams.

mod adapter;
mod inherited;
mod registration;
mod stdio;
pub(crate) mod waiters;

pub use adapter::Async;
pub(crate) use adapter::check_ready;
pub(crate) use registration::{Direction, Registration};
pub use stdio::{Stderr, Stdin, Stdout, stderr, stdin, stdout};
