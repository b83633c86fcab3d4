//! Numbers about a loop, for a program to export.

use std::time::Duration;

use crate::event::Loop;
use crate::task::{context, pool};

/// What [`metrics`] gives. The counters never go down while the loop lives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metrics {
    /// The unfinished tasks, `main` and sdev's own among them.
    pub tasks: usize,
    /// How often this thread has polled a task.
    pub polls: u64,
    /// How often the loop has run out of work, waited for the kernel and been woken.
    pub wake_ups: u64,
    /// The time that the loop has spent on tasks and callbacks. Neither this nor the next counts the
    /// tasks of a hosted tokio.
    pub busy: Duration,
    /// The longest time for which the loop was too busy to ask the kernel for events.
    pub longest_stall: Duration,
    /// The loop's sources. Each socket is one, and so is each priority that tasks have.
    pub sources: usize,
    /// The loop's timers, those of sleeps and timeouts among them.
    pub timers: usize,
    /// The threads of the process's blocking pool.
    pub blocking_threads: usize,
    /// The blocking jobs that are running.
    pub blocking_jobs_running: usize,
    /// The blocking jobs that wait for a thread.
    pub blocking_jobs_queued: usize,
}

/// The numbers of this thread's default loop, or zeros if it has none, and those of the blocking
/// pool. The cost does not depend on how many tasks there are.
///
/// On another thread, such as one of tokio's workers, ask the loop through its
/// [`Handle`](crate::task::Handle): `handle.spawn(async { metrics() }).await`.
///
/// ```
/// # sdev::block_on(async {
/// let before = sdev::runtime::metrics();
/// sdev::spawn(async {}).await.unwrap();
/// assert!(sdev::runtime::metrics().polls > before.polls);
/// # });
/// ```
pub fn metrics() -> Metrics {
    let ((tasks, polls), pool) = (context::task_counts(), pool::load());
    let of_the_pool = Metrics {
        blocking_threads: pool.threads,
        blocking_jobs_running: pool.busy,
        blocking_jobs_queued: pool.queued,
        ..Metrics::default()
    };
    let Some(event_loop) = Loop::existing_thread_default() else { return of_the_pool };
    let accounts = event_loop.accounts();
    Metrics {
        tasks,
        polls,
        wake_ups: event_loop.wake_ups(),
        busy: accounts.busy,
        longest_stall: accounts.longest_stall,
        sources: accounts.sources,
        timers: accounts.timers,
        ..of_the_pool
    }
}
