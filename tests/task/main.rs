//! The executor, through the public API.

#[path = "../support/mod.rs"]
mod support;

mod abort;
mod cooperation;
mod fairness;
mod growth;
mod join_set;
mod large;
mod life;
mod model;
mod panics;
mod priorities;
mod starved;
mod unattended;
mod wakers;

use std::marker::PhantomPinned;
use std::panic::{RefUnwindSafe, UnwindSafe};

use sdev::task::{self, AbortHandle, Builder, JoinError, JoinHandle, JoinSet, Spawner};

#[test]
fn the_types_and_futures_have_their_auto_traits() {
    fn all<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    fn error<T: Send + Sync + Unpin + std::error::Error>() {}
    fn unpin<T: Unpin>() {}
    fn future(_: impl Future + Send + Sync + UnwindSafe + RefUnwindSafe) {}
    all::<(AbortHandle, Builder, Spawner, sdev::Priority)>();
    error::<JoinError>();
    unpin::<(JoinHandle<PhantomPinned>, JoinSet<PhantomPinned>)>();
    future(task::yield_now());
    future(task::consume_budget());
    future(task::cooperative(std::future::ready(())));
}
