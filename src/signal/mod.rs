//! Signals as futures and streams.

pub use crate::sys::signal::{InvalidSignal, Signal, SignalInfo};
