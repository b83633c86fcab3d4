//! The least that lets tasks wait for each other, so that no runtime's channels are measured.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// Tells one task to go on.
#[derive(Default)]
pub struct Notify {
    notified: Cell<bool>,
    waiter: Cell<Option<Waker>>,
}

impl Notify {
    #[inline]
    pub fn notify(&self) {
        self.notified.set(true);
        if let Some(waiter) = self.waiter.take() {
            waiter.wake();
        }
    }

    #[inline]
    pub fn wait(&self) -> impl Future<Output = ()> {
        poll_fn(|context| {
            if self.notified.replace(false) {
                return Poll::Ready(());
            }
            self.waiter.set(Some(context.waker().clone()));
            Poll::Pending
        })
    }
}

/// Lets one task wait until a number of others have come to some point.
#[derive(Default)]
pub struct Countdown {
    left: Cell<usize>,
    done: Notify,
}

impl Countdown {
    pub fn arrive(&self) {
        self.left.set(self.left.get() - 1);
        if self.left.get() == 0 {
            self.done.notify();
        }
    }

    /// Waits for `count` arrivals, none of which has happened yet.
    pub async fn wait_for(&self, count: usize) {
        self.left.set(count);
        self.done.wait().await;
    }
}

/// Holds back any number of tasks until it is opened.
pub struct Gate {
    open: Cell<bool>,
    waiters: RefCell<Vec<Waker>>,
}

impl Gate {
    /// Makes the room for `count` waiters resident now, so that it is not charged to the runtime.
    pub fn with_room_for(count: usize) -> Self {
        let mut waiters = std::hint::black_box(vec![Waker::noop().clone(); count]);
        waiters.clear();
        Self { open: Cell::new(false), waiters: RefCell::new(waiters) }
    }

    pub fn open(&self) {
        self.open.set(true);
        self.waiters.borrow_mut().drain(..).for_each(Waker::wake);
    }

    pub fn close(&self) {
        self.open.set(false);
    }

    pub fn pass(&self) -> impl Future<Output = ()> {
        poll_fn(|context| {
            if self.open.get() {
                return Poll::Ready(());
            }
            self.waiters.borrow_mut().push(context.waker().clone());
            Poll::Pending
        })
    }
}

/// Gives a value to all tasks for the rest of the process, with no count of references to pay for.
pub fn share<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// Is pending once, and wakes its own task.
pub fn wait_once() -> impl Future<Output = ()> {
    let mut has_waited = false;
    poll_fn(move |context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
}
