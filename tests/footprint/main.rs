//! What the executor costs: memory after a burst, and the wake-ups of threads.

#[path = "../support/mod.rs"]
mod support;

mod bursts;
mod jobs;
