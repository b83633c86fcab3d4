//! Spawning onto a loop from other threads.

use std::future::poll_fn;
use std::io;
use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use super::executor::Executor;
use super::inbox::Home;
use super::join_error::{contain, discard};
use super::remote::{Promise, promise};
use super::{Builder, JoinError, RemoteJoinHandle, current_priority};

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
pub struct Handle(Arc<Hold>);

#[derive(Debug)]
struct Hold(Home);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.run(Executor::release);
    }
}

impl Handle {
    /// The handle of this thread's default loop, which is made if need be.
    ///
    /// # Errors
    ///
    /// If the loop cannot be made, or is shutting down.
    pub fn current() -> io::Result<Self> {
        let executor = Executor::current()?;
        executor.hold();
        Ok(Self(Arc::new(Hold(executor.home))))
    }

    /// Starts a task on the loop, at the priority of the task that calls this.
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> RemoteJoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.spawn_with(|| future)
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
        let (promise, handle) = promise();
        let (builder, location) = (Builder::new().priority(current_priority()), Location::caller());
        self.0.0.run(move |_| drop(builder.spawn_at(fulfil(promise, make), location)));
        handle
    }
}

/// Runs the future that `make` makes, and drops it before the handle hears of the result.
async fn fulfil<F: Future>(promise: Promise<F::Output>, make: impl FnOnce() -> F) {
    let mut slot = pin!(Some(async { make().await }));
    let mut result = poll_fn(|cx| match slot.as_mut().as_pin_mut() {
        Some(future) if !promise.is_aborted(cx.waker()) => match contain(|| future.poll(cx)) {
            Ok(poll) => poll.map(Ok),
            Err(panic) => Poll::Ready(Err(panic)),
        },
        _ => Poll::Ready(Err(JoinError::cancelled())),
    })
    .await;
    if let Err(panic) = contain(|| slot.set(None)) {
        discard(std::mem::replace(&mut result, Err(panic)));
    }
    if let Some(unclaimed) = promise.keep(result) {
        discard(unclaimed);
    }
}
