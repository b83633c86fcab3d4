//! Work that crosses threads: `spawn_blocking`, `Handle`, and forks beside other threads.

#[path = "../support/mod.rs"]
mod support;

mod blocking;
mod forks;
mod handle;

use sdev::task::{Handle, RemoteJoinHandle};

#[test]
fn handles_can_cross_threads() {
    fn check<T: Send + Sync + Unpin>() {}
    check::<(Handle, RemoteJoinHandle<std::cell::Cell<std::marker::PhantomPinned>>)>();
}
