//! Start-up, shutdown and seeing inside.

#[path = "../support/mod.rs"]
mod support;

mod inside;
mod shutdown;
