//! The join handle of work on another thread, and the end that completes it.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::{fmt, mem};

use futures_core::FusedFuture;

use super::abort::AbortHandle;
use super::id::ExecutorId;
use super::join_error::JoinError;
use super::unclaimed::discard;
use super::{budget, context, waiting};
use crate::Priority;
use crate::sync::lock;

/// Awaits the output of [`spawn_blocking`](super::spawn_blocking) or of a task that a
/// [`Handle`](super::Handle) started. Dropping it detaches the work, which runs on.
///
/// Unlike a [`JoinHandle`](super::JoinHandle) it is `Send + Sync`, and any executor can await it.
///
/// ```
/// let job = sdev::task::spawn_blocking(|| 6 * 7);
/// let waiter = std::thread::spawn(|| futures::executor::block_on(job));
/// assert_eq!(waiter.join().unwrap().unwrap(), 42);
/// ```
///
/// # Cancel safety
///
/// Awaiting `&mut handle` can be given up and tried again, and loses nothing. Dropping the handle
/// drops the output, but does not stop the work.
///
/// # Panics
///
/// If it is polled again after it has given the result.
pub struct RemoteJoinHandle<T> {
    shared: Arc<Shared<T>>,
    /// The executor that runs the task. `None` for a blocking job.
    executor: Option<ExecutorId>,
}

/// Aborts the work when whoever awaits it gives up.
pub(crate) struct AbortOnDrop<T>(pub(crate) RemoteJoinHandle<T>);

impl<T> Drop for AbortOnDrop<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// The worker's end. Dropping it cancels the handle.
pub(super) struct Completion<T>(Arc<Shared<T>>);

struct Shared<T> {
    state: Mutex<State<T>>,
    /// Outside the mutex, since it is read before every poll.
    is_aborted: AtomicBool,
}

enum State<T> {
    Running { joiner: Option<Waker>, abort: Abort, is_detached: bool },
    Finished(Result<T, JoinError>),
    Taken,
}

enum Abort {
    /// The work is a job, or a task that has yet to start.
    NotAsked,
    /// Asked for at this priority, before the work had a task.
    Asked(Priority),
    Through(AbortHandle),
}

pub(super) fn channel<T>(executor: Option<ExecutorId>) -> (Completion<T>, RemoteJoinHandle<T>) {
    let running = State::Running { joiner: None, abort: Abort::NotAsked, is_detached: false };
    let shared = Arc::new(Shared { state: Mutex::new(running), is_aborted: false.into() });
    (Completion(Arc::clone(&shared)), RemoteJoinHandle { shared, executor })
}

impl<T> Completion<T> {
    pub(super) fn is_aborted(&self) -> bool {
        self.0.is_aborted.load(Ordering::Acquire)
    }

    /// Gives `self` to `spawn`, and has the handle abort the task that this starts.
    pub(super) fn start_task(self, spawn: impl FnOnce(Self) -> AbortHandle) {
        let shared = Arc::clone(&self.0);
        let task = spawn(self);
        let asked = match &mut *lock(&shared.state) {
            State::Running { abort, .. } => mem::replace(abort, Abort::Through(task.clone())),
            _ => return,
        };
        if let Abort::Asked(urgency) = asked {
            task.abort_at(urgency);
        }
    }

    /// Hands the result over, or gives it back if nobody is there to take it. In the first case
    /// `before_waking` is called just before the handle can see it.
    pub(super) fn complete(
        &self,
        result: Result<T, JoinError>,
        before_waking: impl FnOnce(),
    ) -> Option<Result<T, JoinError>> {
        let mut state = lock(&self.0.state);
        let State::Running { joiner, is_detached: false, .. } = &mut *state else {
            return Some(result);
        };
        let joiner = joiner.take();
        *state = State::Finished(result);
        before_waking();
        drop(state);
        joiner.into_iter().for_each(Waker::wake);
        None
    }

    /// [`complete`](Self::complete) that disposes of a result which nobody takes.
    pub(super) fn complete_or_discard(&self, result: Result<T, JoinError>) {
        self.complete(result, || ()).into_iter().for_each(discard);
    }
}

impl<T> Drop for Completion<T> {
    fn drop(&mut self) {
        self.complete(Err(JoinError::cancelled()), || ());
    }
}

impl<T> RemoteJoinHandle<T> {
    /// Cancels the work: a task is dropped as after [`JoinHandle::abort`](super::JoinHandle::abort),
    /// and a blocking job that is still queued never starts. A job that has started runs to its end.
    pub fn abort(&self) {
        self.shared.is_aborted.store(true, Ordering::Release);
        let urgency = context::current_priority();
        let task = match &mut *lock(&self.shared.state) {
            State::Running { abort: Abort::Through(task), .. } => task.clone(),
            State::Running { abort, .. } => return *abort = Abort::Asked(urgency),
            _ => return,
        };
        task.abort_at(urgency);
    }

    /// Blocks this thread until the work has ended, and gives its result. This is how a blocking job
    /// or a plain thread waits for a task.
    ///
    /// ```
    /// use sdev::task::{Handle, spawn_blocking};
    ///
    /// # sdev::block_on(async {
    /// let job = spawn_blocking(|| Handle::current().unwrap().spawn(async { 7 }).blocking_join());
    /// assert_eq!(job.await??, 7);
    /// # std::io::Result::Ok(()) }).unwrap();
    /// ```
    ///
    /// # Panics
    ///
    /// If this thread's loop is running, which this would stall, or the task is this thread's own.
    #[doc(alias = "block_on")]
    #[track_caller]
    pub fn blocking_join(self) -> Result<T, JoinError> {
        let is_own_task = self.executor.and_then(context::executor_if).is_some();
        assert!(
            !context::is_loop_running() && (!is_own_task || self.is_finished()),
            "blocking_join would block the loop's own thread: `.await` the handle instead"
        );
        let thread = std::thread::current();
        let waker = waker_fn::waker_fn(move || thread.unpark());
        loop {
            match self.poll_join(&waker) {
                Poll::Ready(result) => return result,
                Poll::Pending => std::thread::park(),
            }
        }
    }

    /// Whether the work has ended, in whatever way.
    pub fn is_finished(&self) -> bool {
        !matches!(*lock(&self.shared.state), State::Running { .. })
    }

    fn poll_join(&self, waker: &Waker) -> Poll<Result<T, JoinError>> {
        let mut waker = Some(waker.clone());
        let mut state = lock(&self.shared.state);
        if let State::Running { joiner, .. } = &mut *state {
            mem::swap(joiner, &mut waker);
            return Poll::Pending;
        }
        match mem::replace(&mut *state, State::Taken) {
            State::Finished(result) => Poll::Ready(result),
            _ => panic!("a RemoteJoinHandle gives its result once: keep that"),
        }
    }
}

impl<T> Future for RemoteJoinHandle<T> {
    type Output = Result<T, JoinError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        budget::spend(cx, |cx| {
            let poll = self.poll_join(cx.waker());
            if poll.is_pending() && self.executor.and_then(context::executor_if).is_some() {
                waiting::warn_if_unattended(cx.waker());
            }
            poll
        })
    }
}

impl<T> FusedFuture for RemoteJoinHandle<T> {
    fn is_terminated(&self) -> bool {
        matches!(*lock(&self.shared.state), State::Taken)
    }
}

impl<T> Drop for RemoteJoinHandle<T> {
    fn drop(&mut self) {
        let mut state = lock(&self.shared.state);
        if let State::Running { is_detached, .. } = &mut *state {
            *is_detached = true;
        } else if let State::Finished(result) = mem::replace(&mut *state, State::Taken) {
            drop(state);
            discard(result);
        }
    }
}

impl<T> fmt::Debug for RemoteJoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RemoteJoinHandle").field("finished", &self.is_finished()).finish()
    }
}
