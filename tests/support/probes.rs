//! Small values that tell a test what happened to them.

use std::cell::RefCell;
use std::panic::Location;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

/// A record of events that tasks and callbacks share.
#[derive(Debug)]
pub struct Trail<T>(Rc<RefCell<Vec<T>>>);

impl<T: Clone + 'static> Trail<T> {
    pub fn new() -> Self {
        Self(Rc::default())
    }

    pub fn push(&self, event: T) {
        self.0.borrow_mut().push(event);
    }

    pub fn events(&self) -> Vec<T> {
        self.0.borrow().clone()
    }

    /// A future that records `event` when it is polled.
    pub fn when_polled(&self, event: T) -> impl Future<Output = ()> + use<T> {
        let trail = self.clone();
        async move { trail.push(event) }
    }

    /// A value that records `event` when it is dropped.
    pub fn when_dropped(&self, event: T) -> impl Sized + use<T> {
        let trail = self.clone();
        on_drop(move || trail.push(event))
    }
}

impl<T> Clone for Trail<T> {
    fn clone(&self) -> Self {
        Self(Rc::clone(&self.0))
    }
}

pub struct OnDrop<F: FnOnce()>(Option<F>);

/// A value that runs `action` when it is dropped.
pub fn on_drop<F: FnOnce()>(action: F) -> OnDrop<F> {
    OnDrop(Some(action))
}

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

/// A future that never finishes, and owns `value` until it is dropped.
pub async fn holding<T>(value: T) {
    let _held = value;
    std::future::pending().await
}

/// Polls `future` once under an executor that is not sdev's, with a waker that works.
pub fn poll_once<F: Future>(future: F) -> Poll<F::Output> {
    futures::executor::block_on(async { futures::poll!(std::pin::pin!(future)) })
}

/// The caller's file and line, as they begin a place in a warning.
#[track_caller]
pub fn this_line() -> String {
    let caller = Location::caller();
    format!("{}:{}:", caller.file(), caller.line())
}

/// Keeps the thread busy.
pub fn burn(duration: Duration) {
    let start = Instant::now();
    while start.elapsed() < duration {}
}
