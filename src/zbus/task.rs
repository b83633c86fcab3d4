//! zbus's tasks and timers, which it starts, awaits and drops on any thread.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use zbus::runtime::traits::TaskHandle;

use crate::task::{Handle, RemoteJoinHandle};

/// The loop that a connection runs on, or why there is none.
#[derive(Clone, Debug)]
pub(super) struct Spawner(Result<Handle, Arc<io::Error>>);

impl Spawner {
    pub(super) fn current() -> Self {
        Self(Handle::current().map_err(Arc::new))
    }

    /// Fails if there is no loop.
    pub(super) fn check(&self) -> io::Result<()> {
        self.0.as_ref().map(drop).map_err(copy)
    }

    pub(super) fn spawn<F>(&self, name: &str, future: F) -> Task<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let started = self.0.as_ref().map(|handle| handle.spawn_named(name, future));
        Task { started: started.map_err(Arc::clone), is_detached: false }
    }
}

fn copy(error: &Arc<io::Error>) -> io::Error {
    io::Error::new(error.kind(), Arc::clone(error))
}

/// A task that is aborted when this is dropped.
#[derive(Debug)]
pub struct Task<T> {
    started: Result<RemoteJoinHandle<T>, Arc<io::Error>>,
    is_detached: bool,
}

impl<T> Future for Task<T> {
    type Output = io::Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        let task = self.started.as_mut().map_err(|error| copy(error))?;
        Pin::new(task).poll(cx).map_err(|error| match error.is_panic() {
            true => error.into(),
            false => io::Error::other("the loop that this D-Bus connection runs on has ended"),
        })
    }
}

impl<T: Send + 'static> TaskHandle<T> for Task<T> {
    fn detach(mut self) {
        self.is_detached = true;
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        if let (Ok(task), false) = (&self.started, self.is_detached) {
            task.abort();
        }
    }
}

/// A sleep in a task of its own. A plain one would move to the loop of whichever thread makes a
/// call, and that thread may run none.
#[derive(Debug)]
pub struct Sleep(Task<()>);

impl Sleep {
    pub(super) fn new(spawner: &Spawner, duration: Duration) -> Self {
        Self(spawner.spawn("D-Bus timer", async move { crate::time::sleep(duration).await }))
    }
}

impl Future for Sleep {
    type Output = ();

    /// Also ends with the loop, so that a call does not wait for a reply that nobody will read.
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut self.0).poll(cx).map(drop)
    }
}
