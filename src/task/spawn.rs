//! The ways to start a task.

use std::panic::Location;
use std::rc::Rc;

use futures_task::{FutureObj, LocalFutureObj, LocalSpawn, Spawn, SpawnError};

use super::cell::{Run, TaskCell};
use super::executor::Executor;
use super::waker::TaskId;
use super::{JoinError, JoinHandle};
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
    Builder::new().spawn(future)
}

/// The priority of the task that is running, or [`Priority::NORMAL`] outside any.
pub fn current_priority() -> Priority {
    Executor::existing().map_or(Priority::NORMAL, |executor| executor.running_priority())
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
    pub(super) priority: Option<Priority>,
    pub(super) name: Option<String>,
    pub(super) rate_limit: Option<RateLimit>,
}

impl Builder {
    /// A builder that changes nothing.
    #[inline]
    pub fn new() -> Self {
        Self::default()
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
        let cell = TaskCell::new(future);
        let id = self.start(cell.clone(), location);
        JoinHandle::new(cell, id)
    }

    #[inline]
    pub(super) fn start(self, task: Rc<dyn Run>, location: &'static Location<'static>) -> TaskId {
        let started = Executor::current().and_then(|it| it.insert(&task, self, location));
        started.unwrap_or_else(|cause| {
            log::debug!("the task spawned at {location} was not started: {cause}");
            task.cancel(JoinError::not_started(cause));
            TaskId::new(0, 0, 0)
        })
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
