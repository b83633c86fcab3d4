//! The ways to start a task.

use std::io;
use std::panic::Location;

use futures_task::{FutureObj, LocalFutureObj, LocalSpawn, Spawn, SpawnError};

use super::cell::{Claim, TaskRef};
use super::executor::Executor;
use super::run_queue::RunQueue;
use super::{JoinError, JoinHandle, table};
use crate::Priority;
use crate::event::RateLimit;

/// Starts a task on this thread's default loop, at the priority of the task that calls this.
///
/// The future need not be `Send`. It is first polled when the loop next runs. If it cannot be
/// started, as when the thread is ending, it is dropped and the handle says why.
///
/// ```
/// # sdev::block_on(async {
/// let shared = std::rc::Rc::new(6);
/// let task = sdev::spawn(async move { *shared * 7 });
/// assert_eq!(task.await.unwrap(), 42);
/// # });
/// ```
#[track_caller]
#[inline]
pub fn spawn<F: Future + 'static>(future: F) -> JoinHandle<F::Output> {
    let claim = Claim::of(future, Location::caller());
    start_plainly(claim.task());
    JoinHandle(claim)
}

/// Most tasks are spawned by a task, and join the queue that is running.
fn start_plainly(task: &TaskRef) {
    let running = RunQueue::running().filter(|queue| queue.rate_limit.is_none());
    if !running.is_some_and(|queue| table::insert(task, queue)) {
        Builder::new().start(task);
    }
}

/// The priority of the task that is running, or [`Priority::NORMAL`] outside any.
pub fn current_priority() -> Priority {
    RunQueue::running().map_or(Priority::NORMAL, |queue| queue.priority)
}

/// Starts a task with a priority, a name or a rate limit.
///
/// ```
/// use sdev::{Priority, task};
///
/// # sdev::block_on(async {
/// let builder = task::Builder::new().priority(Priority::IMPORTANT).name("health check");
/// let task = builder.spawn(async { task::current_priority() });
/// assert_eq!(task.await.unwrap(), Priority::IMPORTANT);
/// # });
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "a builder does nothing until `spawn` is called"]
pub struct Builder {
    priority: Option<Priority>,
    name: Option<String>,
    rate_limit: Option<RateLimit>,
    is_chore: bool,
}

impl Builder {
    /// A builder that changes nothing.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// For sdev's own housekeeping, which nothing may starve and which need not be prompt.
    pub(crate) fn chore(name: &str) -> Self {
        Self { is_chore: true, ..Self::new().name(name) }
    }

    /// Sets the priority, in place of the spawning task's.
    pub fn priority(self, priority: Priority) -> Self {
        Self { priority: Some(priority), ..self }
    }

    /// Sets the name by which logs and dumps know the task.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Limits how often the task is polled. A wake over the limit waits for the window's end.
    pub fn rate_limit(self, limit: RateLimit) -> Self {
        Self { rate_limit: Some(limit), ..self }
    }

    /// Starts the task, as [`spawn`] does.
    #[track_caller]
    #[inline]
    pub fn spawn<F: Future + 'static>(self, future: F) -> JoinHandle<F::Output> {
        self.spawn_at(future, Location::caller())
    }

    #[inline]
    pub(crate) fn spawn_at<F: Future + 'static>(
        self,
        future: F,
        location: &'static Location<'static>,
    ) -> JoinHandle<F::Output> {
        let claim = Claim::of(future, location);
        self.start(claim.task());
        JoinHandle(claim)
    }

    #[inline(never)]
    pub(super) fn start(self, task: &TaskRef) {
        if let Err(cause) = self.try_start(task) {
            log::debug!("the task spawned at {} was not started: {cause}", task.location);
            task.cancel(JoinError::not_started(cause));
        }
    }

    fn try_start(self, task: &TaskRef) -> io::Result<()> {
        let priority = self.priority.unwrap_or_else(current_priority);
        let executor = Executor::current()?;
        let queue = match self.is_chore {
            true => RunQueue::for_chores(&executor)?,
            false => RunQueue::find_or_make(&executor, priority, self.rate_limit)?,
        };
        if !table::insert(task, queue) {
            return Err(io::Error::other("this thread has 2^26 tasks already"));
        }
        if let Some(name) = self.name {
            table::set_name(task, name);
        }
        Ok(())
    }
}

/// Spawns on the default loop of whichever thread uses it, for code that is generic over
/// [`Spawn`] or [`LocalSpawn`].
///
/// ```
/// use futures::task::LocalSpawnExt;
///
/// # sdev::block_on(async {
/// let handle = sdev::task::Spawner::new().spawn_local_with_handle(async { 7 }).unwrap();
/// assert_eq!(handle.await, 7);
/// # });
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Spawner(());

impl Spawner {
    /// Makes one.
    pub fn new() -> Self {
        Self(())
    }
}

impl LocalSpawn for Spawner {
    #[track_caller]
    fn spawn_local_obj(&self, future: LocalFutureObj<'static, ()>) -> Result<(), SpawnError> {
        // Only a task that could not be started is finished this soon.
        if spawn(future).is_finished() { Err(SpawnError::shutdown()) } else { Ok(()) }
    }
}

impl Spawn for Spawner {
    #[track_caller]
    fn spawn_obj(&self, future: FutureObj<'static, ()>) -> Result<(), SpawnError> {
        self.spawn_local_obj(future.into())
    }
}
