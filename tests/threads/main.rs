//! Work that crosses threads: `spawn_blocking` and `Handle`.

#[path = "../support/mod.rs"]
mod support;

mod blocking;
mod handle;

use sdev::task::{Handle, RemoteJoinHandle};

#[test]
fn handles_can_cross_threads() {
    fn check<T: Send + Sync + Unpin>() {}
    check::<(Handle, RemoteJoinHandle<std::cell::Cell<std::marker::PhantomPinned>>)>();
}
