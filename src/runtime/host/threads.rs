//! tokio's workers and blocking threads: tying them to the loop, and waiting for their end.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::runtime::Builder;

use crate::sync::lock;
use crate::task::context;

#[derive(Clone, Default)]
pub(super) struct Threads(Arc<Count>);

#[derive(Default)]
struct Count {
    threads: Mutex<Numbers>,
    one_ended: Condvar,
}

#[derive(Default)]
struct Numbers {
    /// tokio has asked for them, and they have not begun. One that it failed to start never will.
    starting: usize,
    running: usize,
}

impl Threads {
    /// Has every thread that `builder`'s runtime starts work for this thread's loop.
    pub(super) fn new(builder: &mut Builder) -> Self {
        let this = Self::default();
        let [starting, started, ending] = [(); 3].map(|()| Arc::clone(&this.0));
        let mut parent = context::parent_for_work();
        parent.iter_mut().for_each(|parent| parent.is_tokio_thread = true);
        // Counted by the thread that starts it. In `on_thread_start` alone it could come too late for a
        // shutdown that follows at once.
        builder.thread_name_fn(move || {
            lock(&starting.threads).starting += 1;
            "tokio-rt-worker".into()
        });
        builder.on_thread_start(move || {
            context::set_parent(parent.clone());
            let mut threads = lock(&started.threads);
            threads.starting -= 1;
            threads.running += 1;
        });
        builder.on_thread_stop(move || {
            context::set_parent(None);
            lock(&ending.threads).running -= 1;
            ending.one_ended.notify_all();
        });
        this
    }

    /// Gives `false` if `patience` runs out first.
    pub(super) fn wait_for_end(&self, patience: Duration) -> bool {
        const LONGEST_START: Duration = Duration::from_secs(1);
        let (Count { threads, one_ended }, began) = (&*self.0, Instant::now());
        let wait = |patience, must_wait: fn(&mut Numbers) -> bool| {
            let waited = one_ended.wait_timeout_while(lock(threads), patience, must_wait);
            waited.unwrap_or_else(PoisonError::into_inner).0.running == 0
        };
        wait(patience.min(LONGEST_START), |it| it.starting + it.running != 0)
            || wait(patience.saturating_sub(began.elapsed()), |it| it.running != 0)
    }
}
