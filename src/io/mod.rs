//! Waiting for descriptors.

mod adapter;
mod registration;
pub(crate) mod waiters;

pub use adapter::Async;
pub(crate) use adapter::check_ready;
pub(crate) use registration::{Direction, Registration};
