//! A deadline for another future.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use std::{fmt, io};

use super::overdue::Role;
use super::{Clock, Sleep, sleep, sleep_until};
use crate::task::budget;

/// Gives up on `future` once `duration` has passed. The future is always polled first, so one that
/// is ready wins however late it is. So does data that arrived in time while the thread was busy.
#[inline]
pub fn timeout<F: IntoFuture>(duration: Duration, future: F) -> Timeout<F::IntoFuture> {
    // In this order, since a debug build would otherwise keep one more copy of the future.
    Timeout { sleep: sleep(duration), future: future.into_future() }
}

/// [`timeout`] with a deadline.
pub fn timeout_at<F: IntoFuture>(deadline: Instant, future: F) -> Timeout<F::IntoFuture> {
    Timeout { sleep: sleep_until(deadline), future: future.into_future() }
}

pin_project_lite::pin_project! {
    /// A future with a deadline. Dropping it drops that future.
    ///
    /// ```
    /// use sdev::time::timeout;
    /// use std::time::Duration;
    ///
    /// # sdev::block_on(async {
    /// assert_eq!(timeout(Duration::from_secs(1), async { 7 }).await, Ok(7));
    /// # });
    /// ```
    ///
    /// # Cancel safety
    ///
    /// That of the future inside, which is also dropped unfinished after the deadline.
    ///
    /// # Panics
    ///
    /// If it has to wait on a thread that has no sdev loop.
    #[derive(Debug)]
    #[must_use = "a timeout does nothing unless it is awaited"]
    pub struct Timeout<F> {
        #[pin]
        future: F,
        sleep: Sleep,
    }
}

impl<F> Timeout<F> {
    /// As [`Sleep::accuracy`].
    pub fn accuracy(mut self, accuracy: Duration) -> Self {
        self.sleep.set_accuracy(accuracy);
        self
    }

    /// As [`Sleep::clock`].
    ///
    /// # Errors
    ///
    /// As `Sleep::clock`.
    pub fn clock(mut self, clock: Clock) -> io::Result<Self> {
        self.sleep.set_clock(clock)?;
        Ok(self)
    }

    /// The future inside.
    pub fn get_ref(&self) -> &F {
        &self.future
    }

    /// The future inside, to change.
    pub fn get_mut(&mut self) -> &mut F {
        &mut self.future
    }

    /// Gives the future back.
    pub fn into_inner(self) -> F {
        self.future
    }
}

impl<F: Future> Future for Timeout<F> {
    type Output = Result<F::Output, Elapsed>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        // The deadline is checked even if the future has just used up the budget.
        budget::spend(cx, |cx| match this.future.poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => {
                this.sleep.poll_elapsed(cx.waker(), Role::Timeout).map(|()| Err(Elapsed(())))
            }
        })
    }
}

/// The deadline of a [`timeout`] passed. As an [`io::Error`] it is
/// [`TimedOut`](io::ErrorKind::TimedOut).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Elapsed(());

impl fmt::Display for Elapsed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("deadline has elapsed")
    }
}

impl std::error::Error for Elapsed {}

impl From<Elapsed> for io::Error {
    fn from(elapsed: Elapsed) -> Self {
        Self::new(io::ErrorKind::TimedOut, elapsed)
    }
}
