//! The executor, through the public API.

#[path = "../support/mod.rs"]
mod support;

mod abort;
mod fairness;
mod join_set;
mod life;
mod model;
mod panics;
mod priorities;
mod wakers;
