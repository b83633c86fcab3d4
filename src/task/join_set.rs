//! A set of tasks that ends with its owner.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use futures_core::Stream;
use pin_project_lite::pin_project;

use super::abort::AbortHandle;
use super::join::JoinHandle;
use super::join_error::JoinError;
use super::spawn::{Builder, boxed_if_large};
use super::{budget, waiting};
use crate::memory::Slots;

/// Tasks whose results are taken in the order in which they finish. Dropping the set aborts them.
///
/// As a [`Stream`] it ends whenever it is empty, and goes on if more is spawned. Taking a result
/// costs the same however many tasks there are.
///
/// ```
/// use sdev::task::JoinSet;
///
/// # sdev::block_on(async {
/// let mut set = JoinSet::new();
/// for number in 1..=3 {
///     set.spawn(async move { number * number });
/// }
/// let mut sum = 0;
/// while let Some(square) = set.join_next().await {
///     sum += square.unwrap();
/// }
/// assert_eq!(sum, 14);
/// # });
/// ```
///
/// # Cancel safety
///
/// Giving up on the stream's next item loses no result.
#[must_use = "dropping the set aborts its tasks: call `detach_all` to let them run on"]
pub struct JoinSet<T> {
    tasks: Slots<JoinHandle<T>>,
    finished: Rc<Finished>,
}

#[derive(Default)]
struct Finished {
    keys: RefCell<VecDeque<usize>>,
    waiter: Cell<Option<Waker>>,
}

/// Tells the set when the future beside it is dropped, which is how every task ends.
struct Notice {
    key: usize,
    finished: Rc<Finished>,
}

impl Drop for Notice {
    fn drop(&mut self) {
        self.finished.keys.borrow_mut().push_back(self.key);
        if let Some(waiter) = self.finished.waiter.take() {
            waiter.wake();
        }
    }
}

pin_project! {
    struct Member<F> {
        #[pin]
        future: F,
        // Last, so that none of the task's code runs between the notice and the result.
        notice: Notice,
    }
}

impl<F: Future> Future for Member<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        self.project().future.poll(cx)
    }
}

impl Builder {
    /// Starts the task as a member of `set`.
    #[track_caller]
    pub fn spawn_into<F: Future + 'static>(
        self,
        set: &mut JoinSet<F::Output>,
        future: F,
    ) -> AbortHandle {
        boxed_if_large!(future: F => self.spawn_member(set, future))
    }

    #[track_caller]
    fn spawn_member<F: Future + 'static>(
        self,
        set: &mut JoinSet<F::Output>,
        future: F,
    ) -> AbortHandle {
        let key = set.tasks.next_key();
        let notice = Notice { key, finished: Rc::clone(&set.finished) };
        let task = self.spawn_at(Member { future, notice }, std::panic::Location::caller());
        let abort_handle = task.abort_handle();
        set.tasks.insert(task);
        abort_handle
    }
}

impl<T> JoinSet<T> {
    /// Makes an empty set.
    pub fn new() -> Self {
        Self { tasks: Slots::new(), finished: Rc::default() }
    }

    /// Starts a task in the set, as [`spawn`](super::spawn) does. For a priority or a name, use
    /// [`Builder::spawn_into`].
    #[track_caller]
    pub fn spawn(&mut self, future: impl Future<Output = T> + 'static) -> AbortHandle {
        Builder::new().spawn_into(self, future)
    }

    /// How many tasks are running, or have a result that has not been taken.
    pub fn len(&self) -> usize {
        self.tasks.len()
    }

    /// Whether there is no result left to take.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Waits for a task to finish and gives its result, or `None` if the set is empty.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses no result.
    pub async fn join_next(&mut self) -> Option<Result<T, JoinError>> {
        poll_fn(|cx| Pin::new(&mut *self).poll_next(cx)).await
    }

    /// The result of a task that has finished already, if there is one.
    pub fn try_join_next(&mut self) -> Option<Result<T, JoinError>> {
        let key = *self.finished.keys.borrow().front()?;
        let mut cx = Context::from_waker(Waker::noop());
        let task = self.tasks.get_mut(key)?;
        let Poll::Ready(result) = Pin::new(task).poll(&mut cx) else { return None };
        self.finished.keys.borrow_mut().pop_front();
        self.tasks.remove(key);
        self.release_spare_memory();
        Some(result)
    }

    /// A set has no timer to wait with, but taking its few bytes a task again costs next to nothing.
    fn release_spare_memory(&mut self) {
        if self.tasks.has_spare_memory() {
            self.tasks.begin_period();
            self.tasks.release_some();
        }
        let mut keys = self.finished.keys.borrow_mut();
        if keys.is_empty() {
            keys.shrink_to(1024);
        }
    }

    /// Aborts every task. They stay in the set until their results are taken.
    pub fn abort_all(&mut self) {
        self.tasks.values().for_each(JoinHandle::abort);
    }

    /// Empties the set, and lets its tasks run on.
    pub fn detach_all(&mut self) {
        self.finished = Rc::default();
        self.tasks = Slots::new();
    }

    /// Aborts every task and waits until all are dropped. Their results, panics too, are ignored.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, the tasks that are left stay in the set, aborted.
    pub async fn shutdown(&mut self) {
        self.abort_all();
        while self.join_next().await.is_some() {}
    }
}

impl<T> Stream for JoinSet<T> {
    type Item = Result<T, JoinError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        budget::spend(cx, |cx| {
            let result = self.try_join_next();
            if result.is_some() || self.is_empty() {
                return Poll::Ready(result);
            }
            self.finished.waiter.set(Some(cx.waker().clone()));
            waiting::warn_if_unattended(cx.waker());
            Poll::Pending
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len(), Some(self.len()))
    }
}

impl<T> Default for JoinSet<T> {
    fn default() -> Self {
        Self::new()
    }
}

/// Spawns each of the futures.
impl<F: Future + 'static> FromIterator<F> for JoinSet<F::Output> {
    #[track_caller]
    fn from_iter<I: IntoIterator<Item = F>>(futures: I) -> Self {
        let mut set = Self::new();
        for future in futures {
            set.spawn(future);
        }
        set
    }
}

impl<T> Drop for JoinSet<T> {
    fn drop(&mut self) {
        self.abort_all();
    }
}

impl<T> fmt::Debug for JoinSet<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinSet").field("len", &self.len()).finish()
    }
}
