//! `sdev::event`, through its public API and on the real kernel.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, reason = "it is shared with the tests of faults")]
#[path = "../faults/namespaces.rs"]
mod namespaces;

mod alignment;
mod child;
mod examples;
mod failure;
mod fixtures;
mod foreign;
mod free_running;
mod inotify;
mod io;
mod life;
mod order;
mod plain;
mod prepare;
mod pressure;
mod rate_limit;
mod reentrancy;
mod sandbox;
mod scale;
mod signal;
mod states;
mod time;
mod watchdog;
