//! The threads that run blocking jobs.

use std::collections::VecDeque;
use std::io;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use super::context;
use super::join_error::contain;
use super::unclaimed::discard;
use crate::error::Doing;
use crate::sync::lock;
use crate::sys::fork::PerProcess;
use crate::sys::signal::Mask;

const MAX_THREADS: usize = 512;
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) trait Job: Send {
    /// Calls `count_as_idle` once, when nothing that could take long is left. That should be before
    /// it announces its result, or a job that is submitted in answer would start a second thread.
    fn run(self: Box<Self>, count_as_idle: &mut dyn FnMut());

    fn refuse(self: Box<Self>, cause: io::Error);
}

/// Which of the process's pools a job is for.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    General,
    /// A lookup cannot be stopped, and while the name server is silent each takes many seconds. With
    /// threads of their own, they never keep other jobs waiting.
    Lookups,
}

#[derive(Default)]
struct Pool {
    state: Mutex<State>,
    work_arrived: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Box<dyn Job>>,
    threads: usize,
    /// The threads that are in a job. Each of the others looks at the queue before it ends.
    busy: usize,
    /// The threads that wait for `work_arrived`.
    asleep: usize,
}

/// Static because all of a process's loops share the threads, and a job may outlive its loop.
static POOLS: PerProcess<[Pool; 2]> = PerProcess::new();

pub(super) fn submit(kind: Kind, job: Box<dyn Job>) {
    let pool = match POOLS.get() {
        Ok(pools) => &pools[kind as usize],
        Err(cause) => return job.refuse(cause),
    };
    let mut state = lock(&pool.state);
    if state.queue.len() + state.busy >= state.threads && state.threads < MAX_THREADS {
        match pool.start_thread() {
            Ok(()) => state.threads += 1,
            Err(cause) if state.threads == 0 => {
                drop(state);
                return job.refuse(cause);
            }
            // The threads that there are will get to it.
            Err(_) => {}
        }
    }
    state.queue.push_back(job);
    let must_wake = state.asleep != 0;
    drop(state);
    if must_wake {
        pool.work_arrived.notify_one();
    }
}

/// How many threads the pools have, how many of those are in a job, and how many jobs wait.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    pub(crate) threads: usize,
    pub(crate) busy: usize,
    pub(crate) queued: usize,
}

pub(crate) fn load() -> Load {
    POOLS.get().into_iter().flatten().fold(Load::default(), |sum, pool| {
        let State { threads, busy, ref queue, .. } = *lock(&pool.state);
        Load {
            threads: sum.threads + threads,
            busy: sum.busy + busy,
            queued: sum.queued + queue.len(),
        }
    })
}

impl Pool {
    fn start_thread(&'static self) -> io::Result<()> {
        let builder = std::thread::Builder::new().name("sdev-blocking".to_owned());
        // It inherits the mask, so there is no moment at which it could take a signal.
        let started = Mask::all().during(|| builder.spawn(|| self.serve()));
        started.map(drop).doing("start a thread")
    }

    fn serve(&self) {
        context::with(|context| context.is_pool_thread.set(true));
        while let Some(job) = self.next_job() {
            // ThreadSanitizer has not seen the condition variable take the lock.
            #[cfg(sanitizing_threads)]
            drop(lock(&self.state));
            // The job contains its own panics, but not those of the waker that it calls.
            discard(contain(|| job.run(&mut || lock(&self.state).busy -= 1)));
        }
    }

    /// Gives `None`, and counts this thread out, after it has been idle for long enough.
    fn next_job(&self) -> Option<Box<dyn Job>> {
        let mut state = lock(&self.state);
        if state.queue.is_empty() {
            state.asleep += 1;
            let is_empty = |state: &mut State| state.queue.is_empty();
            let waited = self.work_arrived.wait_timeout_while(state, IDLE_TIMEOUT, is_empty);
            (state, _) = waited.unwrap_or_else(PoisonError::into_inner);
            state.asleep -= 1;
        }
        let job = state.queue.pop_front();
        match job {
            Some(_) => state.busy += 1,
            None => state.threads -= 1,
        }
        if state.threads == 0 {
            state.queue = VecDeque::new();
        }
        job
    }
}
