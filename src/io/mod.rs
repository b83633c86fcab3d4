//! Waiting for descriptors.

mod adapter;
mod registration;
pub(crate) mod waiters;

pub use adapter::Async;
pub(crate) use registration::{Direction, Registration};
