//! tokio's workers and blocking threads: tying them to the loop, and waiting for their end.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use tokio::runtime::Builder;

use crate::sync::lock;
use crate::task::context;

#[derive(Clone, Default)]
pub(super) struct Threads(Arc<Count>);

#[derive(Default)]
struct Count {
    alive: Mutex<usize>,
    one_ended: Condvar,
}

impl Threads {
    /// Has every thread that `builder`'s runtime starts work for this thread's loop.
    pub(super) fn new(builder: &mut Builder) -> Self {
        let this = Self::default();
        let (starting, ending) = (Arc::clone(&this.0), Arc::clone(&this.0));
        let mut parent = context::parent_for_work();
        parent.iter_mut().for_each(|parent| parent.is_tokio_thread = true);
        // Counted by the thread that starts it. In `on_thread_start` it could come too late for a
        // shutdown that follows at once.
        builder.thread_name_fn(move || {
            *lock(&starting.alive) += 1;
            "tokio-rt-worker".into()
        });
        builder.on_thread_start(move || drop(context::set_parent(parent.clone())));
        builder.on_thread_stop(move || {
            context::set_parent(None);
            *lock(&ending.alive) -= 1;
            ending.one_ended.notify_all();
        });
        this
    }

    /// Gives `false` if `patience` runs out first.
    pub(super) fn wait_for_end(&self, patience: Duration) -> bool {
        let Count { alive, one_ended } = &*self.0;
        let waited = one_ended.wait_timeout_while(lock(alive), patience, |alive| *alive != 0);
        *waited.unwrap_or_else(PoisonError::into_inner).0 == 0
    }
}
