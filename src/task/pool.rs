//! The threads that run blocking jobs.
//!
//! Waking a thread costs many times what a quick job does. So only one is woken at a time, and
//! whichever takes a job wakes the next if more are waiting. No job waits for another to end, and a
//! thread that is awake gets through quick ones by itself.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::join_error::contain;
use super::unclaimed::discard;
use crate::error::Doing;
use crate::sync::lock;
use crate::sys::fork::PerProcess;
use crate::sys::signal::Mask;

const MAX_THREADS: usize = 512;
const IDLE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) trait Job: Send {
    /// The signal mask to run with. `None` blocks all signals.
    fn mask(&self) -> Option<&Mask>;

    /// Calls [`Worker::move_on`] once, when nothing that could take long is left. That must be before
    /// it announces its result. Otherwise the thread could take a signal after the job is seen to have
    /// ended, and a job that is submitted in answer would start a second thread.
    fn run(self: Box<Self>, worker: &mut Worker);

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
}

struct Sleeper {
    thread: Thread,
    /// Set under the pool's lock, by whoever takes it off the list of those asleep.
    is_woken: AtomicBool,
}

impl Sleeper {
    fn sleep_until_woken_or_idle(&self) {
        let end = Instant::now() + IDLE_TIMEOUT;
        while !self.is_woken.load(Relaxed)
            && let Some(left) = end.checked_duration_since(Instant::now())
        {
            thread::park_timeout(left);
        }
    }
}

#[derive(Default)]
struct State {
    queue: VecDeque<Box<dyn Job>>,
    threads: usize,
    /// The threads that are in a job. Each of the others looks at the queue before it ends.
    busy: usize,
    /// The last to fall asleep is the first to be woken, so that those which are not needed end.
    asleep: Vec<Arc<Sleeper>>,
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
    Pool::unlock_and_wake(state);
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
        let builder = thread::Builder::new().name("sdev-blocking".to_owned());
        // It inherits the mask, so there is no moment at which it could take a signal.
        let started = Mask::all().during(|| builder.spawn(|| self.serve()));
        started.map(drop).doing("start a thread")
    }

    /// Unlocks the pool, and sees to it that a thread is on its way to the queue if a job waits there.
    fn unlock_and_wake(mut state: MutexGuard<'_, State>) {
        let is_unattended =
            !state.queue.is_empty() && state.busy + state.asleep.len() == state.threads;
        if is_unattended && let Some(sleeper) = state.asleep.pop() {
            sleeper.is_woken.store(true, Relaxed);
            drop(state);
            sleeper.thread.unpark();
        }
    }

    fn serve(&'static self) {
        let mut worker = Worker { pool: self, next: None, blocks_all_signals: true };
        let sleeper =
            Arc::new(Sleeper { thread: thread::current(), is_woken: AtomicBool::new(false) });
        while let Some(job) = worker.next.take().or_else(|| worker.wait_for_job(&sleeper)) {
            // The job contains its own panics, but not those of the waker that it calls.
            discard(contain(|| job.run(&mut worker)));
        }
    }
}

/// One of a pool's threads.
pub(super) struct Worker {
    pool: &'static Pool,
    next: Option<Box<dyn Job>>,
    blocks_all_signals: bool,
}

impl Worker {
    /// Takes the next job or counts as idle, and leaves the last job's signal mask behind.
    pub(super) fn move_on(&mut self) {
        let mut state = lock(&self.pool.state);
        let next = state.queue.pop_front();
        state.busy -= usize::from(next.is_none());
        Pool::unlock_and_wake(state);
        self.set_mask(next.as_ref().and_then(|job| job.mask()));
        self.next = next;
    }

    /// A job may have changed the mask, so it is set also if the next job's is the same.
    fn set_mask(&mut self, mask: Option<&Mask>) {
        match mask {
            Some(mask) => mask.set(),
            None if self.blocks_all_signals => {}
            None => Mask::all().set(),
        }
        self.blocks_all_signals = mask.is_none();
    }

    /// Gives `None`, and counts this thread out, after it has been idle for long enough.
    fn wait_for_job(&mut self, sleeper: &Arc<Sleeper>) -> Option<Box<dyn Job>> {
        let (mut state, mut has_timed_out) = (lock(&self.pool.state), false);
        while state.queue.is_empty() && !has_timed_out {
            state.asleep.push(Arc::clone(sleeper));
            drop(state);
            sleeper.sleep_until_woken_or_idle();
            state = lock(&self.pool.state);
            has_timed_out = !sleeper.is_woken.swap(false, Relaxed);
        }
        if has_timed_out {
            state.asleep.retain(|other| !Arc::ptr_eq(other, sleeper));
        }
        let Some(job) = state.queue.pop_front() else {
            state.threads -= 1;
            // The queue may have grown large in a burst.
            state.queue = VecDeque::new();
            state.asleep.shrink_to_fit();
            return None;
        };
        state.busy += 1;
        Pool::unlock_and_wake(state);
        self.set_mask(job.mask());
        Some(job)
    }
}
