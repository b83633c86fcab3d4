//! Spawning onto a loop from other threads.

use std::io;
use std::panic::Location;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use super::id::ExecutorId;
use super::join_error::{JoinError, contain};
use super::keep_alive::KeepAlive;
use super::label::Label;
use super::remote::{self, Completion, RemoteJoinHandle};
use super::spawn::{Builder, boxed_if_large};
use super::unclaimed::discard;
use super::{context, inbox, lifecycle};

/// Spawns tasks onto one thread's default loop from any thread.
///
/// The tasks run whenever that thread runs its loop. A handle keeps the loop alive as a socket
/// does. Once the loop has exited or its thread has ended, whatever is spawned is cancelled.
///
/// ```
/// use sdev::task::{Handle, spawn_blocking};
///
/// # sdev::block_on(async {
/// let handle = Handle::current()?;
/// let task = spawn_blocking(move || handle.spawn(async { std::thread::current().id() })).await?;
/// assert_eq!(task.await?, std::thread::current().id());
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct Handle {
    executor: ExecutorId,
    /// For a handle that was made on another thread, the loop fills this in when it hears of it.
    keep_alive: Arc<OnceLock<KeepAlive>>,
}

impl Handle {
    /// The handle of this thread's default loop, which is made if need be.
    ///
    /// In a [blocking job](super::spawn_blocking), outside a `block_on` of its own, it is the handle of
    /// the loop that submitted the job. On the threads of a hosted tokio it is that of `main`'s loop.
    ///
    /// # Errors
    ///
    /// If the loop cannot be made, or is shutting down.
    pub fn current() -> io::Result<Self> {
        if let Some(parent) = context::parent() {
            return Ok(Self::of_other_thread(parent.executor));
        }
        let keep_alive = KeepAlive::new(&*lifecycle::ensure_executor()?);
        Ok(Self { executor: keep_alive.id(), keep_alive: Arc::new(keep_alive.into()) })
    }

    /// [`current`](Self::current) if the loop is running here, or this thread works for one.
    /// Otherwise it gives `None`, and makes no loop.
    ///
    /// ```
    /// use sdev::task::Handle;
    ///
    /// assert!(Handle::try_current().is_none());
    /// assert!(sdev::block_on(async { Handle::try_current() }).is_some());
    /// ```
    pub fn try_current() -> Option<Self> {
        let has_loop = context::is_loop_running() || context::parent().is_some();
        has_loop.then(Self::current)?.ok()
    }

    pub(crate) fn of_other_thread(executor: ExecutorId) -> Self {
        let keep_alive = Arc::new(OnceLock::new());
        let slot = Arc::downgrade(&keep_alive);
        let fill_in = move || {
            if let Some((slot, executor)) = slot.upgrade().zip(context::executor_if(executor)) {
                slot.get_or_init(|| KeepAlive::new(&executor));
            }
        };
        inbox::send_housekeeping(executor, Box::new(fill_in));
        Self { executor, keep_alive }
    }

    /// Starts a task on the loop, at the priority of the task that calls this. For another priority,
    /// or a name, use [`Builder::spawn_on`].
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> RemoteJoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        boxed_if_large!(future: F => Builder::new().spawn_with_on(|| future, self))
    }

    /// [`spawn`](Self::spawn) for a library's task, whose loss at the loop's end is nothing to tell.
    #[cfg(feature = "zbus")]
    #[track_caller]
    pub(crate) fn spawn_named<F>(&self, name: &str, future: F) -> RemoteJoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let mut builder = Builder::new().name(name);
        builder.fails_quietly = true;
        builder.spawn_on(future, self)
    }

    /// [`spawn`](Self::spawn) for a future that is not `Send`: `make` makes it on the loop's thread.
    #[track_caller]
    pub fn spawn_with<F>(
        &self,
        make: impl FnOnce() -> F + Send + 'static,
    ) -> RemoteJoinHandle<F::Output>
    where
        F: Future<Output: Send> + 'static,
    {
        let make = Box::new(make);
        Builder::new().spawn_with_on(make, self)
    }
}

impl Builder {
    /// Starts the task on the loop of `handle`, as [`Handle::spawn`] does.
    ///
    /// ```
    /// use sdev::{Priority, task};
    ///
    /// # sdev::block_on(async {
    /// let (handle, builder) = (task::Handle::current()?, task::Builder::new().priority(Priority::IDLE));
    /// let spawn = move || builder.spawn_on(async { task::current_priority() }, &handle);
    /// assert_eq!(std::thread::spawn(spawn).join().unwrap().await?, Priority::IDLE);
    /// # std::io::Result::Ok(()) }).unwrap();
    /// ```
    #[track_caller]
    pub fn spawn_on<F>(self, future: F, handle: &Handle) -> RemoteJoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        boxed_if_large!(future: F => self.spawn_with_on(|| future, handle))
    }

    /// Starts the task on the loop of `handle`, as [`Handle::spawn_with`] does.
    #[track_caller]
    pub fn spawn_with_on<F>(
        mut self,
        make: impl FnOnce() -> F + Send + 'static,
        handle: &Handle,
    ) -> RemoteJoinHandle<F::Output>
    where
        F: Future<Output: Send> + 'static,
    {
        let make = Box::new(make);
        let (completion, join_handle) = remote::channel(Some(handle.executor));
        let label = Label { name: self.name.clone(), location: Location::caller() };
        let fails_quietly = self.fails_quietly;
        self.priority.get_or_insert_with(context::current_priority);
        let mut request = Request { completion: Some(completion), label, fails_quietly };
        let keep_alive = Arc::clone(&handle.keep_alive);
        context::run_on(handle.executor, move |executor| {
            // The handle may be dropped before this arrives, and the loop must not go with it.
            let _keep_alive = keep_alive;
            if !executor.is_closing.get() {
                request.start(self, make);
            }
        });
        join_handle
    }
}

/// A spawn on its way to the loop. If it never arrives, its handle is told why.
struct Request<T> {
    completion: Option<Completion<T>>,
    label: Label,
    fails_quietly: bool,
}

impl<T: 'static> Request<T> {
    fn start<F>(&mut self, builder: Builder, make: Box<impl FnOnce() -> F + 'static>)
    where
        F: Future<Output = T> + 'static,
    {
        let Some(completion) = self.completion.take() else { return };
        completion.start_task(|completion| {
            let label = self.label.clone();
            let task = Forward { stage: Forwarded::Unmade(make), completion, label };
            builder.spawn_at(task, self.label.location).abort_handle()
        });
    }
}

impl<T> Drop for Request<T> {
    fn drop(&mut self) {
        if let Some(completion) = self.completion.take().filter(|_| !self.fails_quietly) {
            let error = JoinError::not_started(io::Error::other("its loop has ended"));
            completion.complete_or_discard(Err(error.of(|| self.label.clone())));
        }
    }
}

/// Makes a future and runs it. However that ends, the future is dropped before the handle hears.
struct Forward<M, F: Future> {
    stage: Forwarded<M, F>,
    completion: Completion<F::Output>,
    label: Label,
}

enum Forwarded<M, F> {
    Unmade(Box<M>),
    Running(Pin<Box<F>>),
    Ended,
}

impl<M, F: Future> Forward<M, F> {
    fn end(&mut self, mut result: Result<F::Output, JoinError>) {
        if let Err(panic) = contain(|| drop(std::mem::replace(&mut self.stage, Forwarded::Ended))) {
            discard(std::mem::replace(&mut result, Err(panic)));
        }
        self.completion.complete_or_discard(result.map_err(|it| it.of(|| self.label.clone())));
    }
}

impl<M: FnOnce() -> F, F: Future> Forwarded<M, F> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<F::Output> {
        loop {
            match self {
                Self::Running(future) => return future.as_mut().poll(cx),
                _ => match std::mem::replace(self, Self::Ended) {
                    Self::Unmade(make) => *self = Self::Running(Box::pin(make())),
                    _ => unreachable!("a task is not polled after its end"),
                },
            }
        }
    }
}

impl<M: FnOnce() -> F, F: Future> Future for Forward<M, F> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        // An abort from another thread may still be in the inbox.
        if self.completion.is_aborted() {
            self.end(Err(JoinError::cancelled()));
            return Poll::Ready(());
        }
        let poll = match contain(|| self.stage.poll(cx)) {
            Ok(poll) => poll.map(Ok),
            Err(panic) => Poll::Ready(Err(panic)),
        };
        poll.map(|result| self.end(result))
    }
}

impl<M, F: Future> Drop for Forward<M, F> {
    fn drop(&mut self) {
        if !matches!(self.stage, Forwarded::Ended) {
            self.end(Err(JoinError::cancelled()));
        }
    }
}
