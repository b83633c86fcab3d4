//! Asking for the shutdown, and learning that it has begun.

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_core::FusedFuture;

use crate::event::Loop;
use crate::task::executor::Executor;
use crate::task::inbox::Home;
use crate::task::{TaskId, budget, table};

thread_local! {
    /// The runtime's main task, and whether it has learnt of the shutdown.
    pub(super) static MAIN: Cell<Option<(TaskId, bool)>> = const { Cell::new(None) };
}

/// Begins the shutdown of this thread's loop, and returns. The last code given wins, and any code
/// but 0 takes the place of `main`'s result.
///
/// # Panics
///
/// If this thread has no loop.
#[track_caller]
pub fn exit(code: i32) {
    let event_loop = Loop::existing_thread_default()
        .expect("this thread has no sdev loop to exit: spawn a task on the loop's thread for that");
    if let Err(error) = event_loop.exit(code) {
        log::debug!("exit code {code} comes too late: {error}");
    }
}

/// Completes once this thread's loop has been told to exit, or `main` has returned.
///
/// When `main` awaits this, the shutdown waits for `main` to finish. Any other task is sure only
/// of its next poll, if its priority is normal or more urgent; for longer work, have an
/// [exit hook](super::on_exit) await the task.
pub fn shutdown() -> Shutdown {
    Shutdown { waiting: None, done: false }
}

/// The future of [`shutdown`]. Dropping it loses nothing.
///
/// # Panics
///
/// If it is polled on a thread that has no sdev loop.
#[derive(Debug)]
#[must_use = "this does nothing unless it is awaited"]
pub struct Shutdown {
    waiting: Option<(Home, usize)>,
    done: bool,
}

impl Shutdown {
    fn forget_waker(&mut self) {
        if let Some((home, key)) = self.waiting.take() {
            home.run(move |executor| {
                executor.event_loop.forget_exit_waker(key);
                executor.release();
            });
        }
    }
}

impl Future for Shutdown {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        budget::spend(cx, |cx| {
            let here = Executor::for_waiting(cx.waker())
                .unwrap_or_else(|error| panic!("cannot await the shutdown: {error}"));
            if let Some((home, key)) = self.waiting
                && home == here.home
                && here.event_loop.will_wake_on_exit(key, cx.waker())
            {
                return Poll::Pending;
            }
            here.hold();
            self.forget_waker();
            if here.event_loop.exit_code().is_none() {
                self.waiting = Some((here.home, here.event_loop.wake_on_exit(cx.waker().clone())));
                return Poll::Pending;
            }
            if let Some((main, false)) = MAIN.get() {
                MAIN.set(Some((main, table::is_running(main))));
            }
            here.release();
            self.done = true;
            Poll::Ready(())
        })
    }
}

impl FusedFuture for Shutdown {
    fn is_terminated(&self) -> bool {
        self.done
    }
}

impl Drop for Shutdown {
    fn drop(&mut self) {
        self.forget_waker();
    }
}
