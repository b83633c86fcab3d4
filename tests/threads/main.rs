//! Work that crosses threads: `spawn_blocking`, `Handle`, and forks beside other threads.

#[path = "../support/mod.rs"]
mod support;

mod blocking;
mod forks;
mod handle;
mod jobs;

use std::panic::{RefUnwindSafe, UnwindSafe};

use sdev::task::{Handle, RemoteJoinHandle};

#[test]
fn handles_can_cross_threads() {
    fn check<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    check::<(Handle, RemoteJoinHandle<std::cell::Cell<std::marker::PhantomPinned>>)>();
}
