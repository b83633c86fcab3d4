//! The ways to start a task.

use std::io;
use std::panic::Location;

use futures_task::{FutureObj, LocalFutureObj, LocalSpawn, Spawn, SpawnError};

use super::cell::{RawJoinHandle, TaskRef};
use super::context::{self, current_priority};
use super::join::JoinHandle;
use super::join_error::JoinError;
use super::label::Label;
use super::run_queue::Members;
use super::{lifecycle, scheduler};
use crate::Priority;
use crate::event::RateLimit;

/// Whether a future should go on the heap at once. A debug build copies it on the stack at every call
/// that it is passed down through.
pub(super) trait IsLarge: Sized {
    const IS_LARGE: bool = size_of::<Self>() > 16 * 1024;
}

impl<F> IsLarge for F {}

/// Evaluates `$use` with `$future` as it is, or boxed. Only one of the two is compiled.
macro_rules! boxed_if_large {
    ($future:ident: $type:ty => $use:expr) => {
        if <$type as $crate::task::spawn::IsLarge>::IS_LARGE {
            let $future = Box::pin($future);
            $use
        } else {
            $use
        }
    };
}

pub(super) use boxed_if_large;

/// Starts a task on this thread's default loop, at the priority of the task that calls this.
///
/// The future need not be `Send`. It is first polled when the loop next runs. If it cannot be
/// started, as when the thread is ending, it is dropped and the handle says why.
///
/// This means the loop of the calling thread, also in a blocking job. To spawn from there on the loop
/// that submitted the job, use [`Handle::current`](super::Handle::current). If a job or a thread ends
/// with tasks that never ran, a warning says where they were spawned.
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
    let raw = boxed_if_large!(future: F => RawJoinHandle::of(future, Location::caller()));
    start_plainly(raw.task());
    JoinHandle(raw)
}

/// Most tasks are spawned by a task, and join the queue that is running.
fn start_plainly(task: &TaskRef) {
    let running = context::running_queue().filter(|queue| queue.members == Members::Shared);
    if !running.is_some_and(|queue| scheduler::admit(task, queue)) {
        start_with_defaults(task);
    }
}

#[cold]
fn start_with_defaults(task: &TaskRef) {
    Builder::new().start(task);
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
    rate_limit: Option<RateLimit>,
    is_internal: bool,
    /// If the task cannot be started, it counts as cancelled and nothing is reported.
    pub(super) fails_quietly: bool,
}

impl Builder {
    /// A builder that changes nothing.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// For sdev's own tasks, which nothing may starve and which need not be prompt.
    pub(crate) fn internal(name: &str) -> Self {
        // Such tasks have other means for when the loop is shutting down.
        let named = Self::new().name(name).priority(Priority::FIRST);
        Self { is_internal: true, fails_quietly: true, ..named }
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
        boxed_if_large!(future: F => self.spawn_at(future, Location::caller()))
    }

    #[inline]
    pub(crate) fn spawn_at<F: Future + 'static>(
        self,
        future: F,
        location: &'static Location<'static>,
    ) -> JoinHandle<F::Output> {
        let raw = RawJoinHandle::of(future, location);
        self.start(raw.task());
        JoinHandle(raw)
    }

    /// Starts a detached task that sdev needs at a certain priority. It is no loss if it never runs.
    pub(crate) fn spawn_quietly(self, future: impl Future<Output = ()> + 'static) {
        let raw = RawJoinHandle::of(future, Location::caller());
        raw.task().set(super::cell::flag::MAY_NEVER_RUN);
        if self.admit(raw.task()).is_err() {
            raw.task().cancel(JoinError::cancelled());
        }
        drop(JoinHandle(raw));
    }

    #[inline(never)]
    pub(super) fn start(self, task: &TaskRef) {
        match (self.admit(task), self.name) {
            (Ok(()), None) => {}
            (Ok(()), Some(name)) => context::with(|context| context.tasks.set_name(task, name)),
            (Err(_), _) if self.fails_quietly => task.cancel(JoinError::cancelled()),
            (Err(cause), name) => {
                let label = || Label { name, location: task.location };
                task.cancel(JoinError::not_started(cause).of(label));
            }
        }
    }

    fn admit(&self, task: &TaskRef) -> io::Result<()> {
        let members = match self.rate_limit {
            _ if self.is_internal => Members::Internal,
            Some(limit) => Members::RateLimited(limit),
            None => Members::Shared,
        };
        let priority = self.priority.unwrap_or_else(current_priority);
        let queue = scheduler::queue_for(&lifecycle::ensure_executor()?, priority, members)?;
        match scheduler::admit(task, queue) {
            true => Ok(()),
            false => Err(io::Error::other("this thread has 2^26 tasks already")),
        }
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
