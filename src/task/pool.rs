//! The threads that run blocking jobs.

use std::collections::VecDeque;
use std::io;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use super::join_error::{contain, discard};
use crate::error::Doing;
use crate::sync::lock;
use crate::sys::fork::PerProcess;
use crate::sys::signal::Mask;

const MAX_THREADS: usize = 512;
const KEEP_ALIVE: Duration = Duration::from_secs(2);

pub(super) trait Job: Send {
    /// Calls `idle` just before it announces its result, so that a job which is submitted in answer
    /// to that starts no second thread.
    fn run(self: Box<Self>, idle: &mut dyn FnMut());

    fn refuse(self: Box<Self>, cause: io::Error);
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
}

static POOL: PerProcess<Pool> = PerProcess::new();

pub(super) fn submit(job: Box<dyn Job>) {
    let pool = match POOL.get() {
        Ok(pool) => pool,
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
    drop(state);
    pool.work_arrived.notify_one();
}

impl Pool {
    fn start_thread(&'static self) -> io::Result<()> {
        let builder = std::thread::Builder::new().name("sdev-blocking".to_owned());
        // It inherits the mask, so there is no moment at which it could take a signal.
        let started = Mask::all().during(|| builder.spawn(|| self.serve()));
        started.map(drop).doing("start a thread")
    }

    fn serve(&self) {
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
        let is_empty = |state: &mut State| state.queue.is_empty();
        let waited = self.work_arrived.wait_timeout_while(lock(&self.state), KEEP_ALIVE, is_empty);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        let job = state.queue.pop_front();
        match job {
            Some(_) => state.busy += 1,
            None => state.threads -= 1,
        }
        job
    }
}
