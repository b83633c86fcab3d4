//! Trying again on a timer, where the kernel has no event for what is awaited.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use rustix::io::{Errno, retry_on_intr};

use super::waiters::Waiters;
use crate::sync::lock;
use crate::task::budget;
use crate::time::{Sleep, sleep};

const FIRST_PAUSE: Duration = Duration::from_micros(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

fn after(pause: Duration) -> Duration {
    (2 * pause).clamp(FIRST_PAUSE, LONGEST_PAUSE)
}

/// Repeats `attempt`, ever more slowly, while it fails with `not_yet`.
pub(crate) async fn retry_while<T>(
    not_yet: Errno,
    attempt: impl Fn() -> rustix::io::Result<T>,
) -> io::Result<T> {
    let mut pause = Duration::ZERO;
    loop {
        match poll_fn(|cx| budget::spend(cx, |_| Poll::Ready(retry_on_intr(&attempt)))).await {
            Err(errno) if errno == not_yet => pause = after(pause),
            result => return Ok(result?),
        }
        sleep(pause).await;
    }
}

/// The timer of a `poll` method, which has no future to keep one in. It serves any number of tasks.
#[derive(Default)]
pub(crate) struct RetryTimer(Mutex<Option<Box<Running>>>);

struct Running {
    sleep: Sleep,
    pause: Duration,
    waiters: Arc<Mutex<Waiters>>,
}

impl RetryTimer {
    /// [`retry_while`] as a `poll` method.
    pub(crate) fn poll_while<T>(
        &self,
        cx: &mut Context<'_>,
        not_yet: Errno,
        attempt: impl FnMut() -> rustix::io::Result<T>,
    ) -> Poll<io::Result<T>> {
        budget::spend(cx, |cx| match retry_on_intr(attempt) {
            Err(errno) if errno == not_yet => {
                self.wake_after(cx.waker(), after);
                Poll::Pending
            }
            result => {
                lock(&self.0).iter_mut().for_each(|running| running.pause = Duration::ZERO);
                Poll::Ready(Ok(result?))
            }
        })
    }

    /// Wakes `waker` when the timer ends. If that is not running, `next_pause` is given the last
    /// pause, and says for how long it runs.
    pub(crate) fn wake_after(&self, waker: &Waker, next_pause: impl FnOnce(Duration) -> Duration) {
        // It is taken out, since polling it may wake others, which must not happen under the lock.
        let earlier = lock(&self.0).take();
        let mut running = earlier.unwrap_or_else(|| {
            let pause = Duration::ZERO;
            Box::new(Running { sleep: sleep(pause), pause, waiters: Arc::default() })
        });
        if running.sleep.is_elapsed() {
            running.pause = next_pause(running.pause);
            running.sleep = sleep(running.pause);
        }
        let swept = lock(&running.waiters).add(waker);
        swept.into_iter().flatten().for_each(Waker::wake);
        let waiters = Arc::clone(&running.waiters);
        let everyone = waker_fn::waker_fn(move || wake(&waiters));
        if Pin::new(&mut running.sleep).poll(&mut Context::from_waker(&everyone)).is_ready() {
            everyone.wake();
        }
        let of_another_thread = lock(&self.0).replace(running);
        of_another_thread.inspect(|running| wake(&running.waiters));
    }
}

fn wake(waiters: &Mutex<Waiters>) {
    let waiters = std::mem::take(&mut *lock(waiters));
    waiters.wake();
}
