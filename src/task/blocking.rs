//! Running code that blocks, off the loop.

use std::io;
use std::panic::Location;
use std::task::Waker;

use super::executor::Executor;
use super::inbox::Home;
use super::join_error::contain;
use super::pool::{self, Job};
use super::remote::{Promise, promise};
use super::{Builder, JoinError, RemoteJoinHandle};
use crate::event::clock::{TimeHold, is_paused};
use crate::sys::signal::Mask;

/// Runs `work` on another thread, so that the loop goes on while it blocks.
///
/// The process has one pool of up to 512 threads, beyond which jobs wait in order. A thread starts
/// when a job finds none idle, and ends after two idle seconds. If the pool has no thread and
/// cannot start one, the handle gives a [`JoinError`] that says why.
///
/// The pool's threads block all signals, except that `work` runs with the caller's signal mask, as
/// it would on a thread of its own: the programs that it starts inherit that mask. Paused time
/// does not jump ahead until `work` is done. The process does not wait for it when it exits.
///
/// ```
/// # sdev::block_on(async {
/// let entries = sdev::task::spawn_blocking(|| std::fs::read_dir("/").map(Iterator::count));
/// assert!(entries.await?? > 0);
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[track_caller]
pub fn spawn_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> RemoteJoinHandle<T> {
    let mask = Mask::current();
    submit(move || mask.during(work))
}

/// `spawn_blocking` for sdev's own calls, which run with all signals blocked.
pub(crate) async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    submit(work).await?
}

#[track_caller]
pub(crate) fn submit<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> RemoteJoinHandle<T> {
    let (promise, handle) = promise();
    let home = Executor::existing().map(|executor| executor.home);
    let time_hold = is_paused().then_some(Location::caller()).map(hold_time);
    pool::submit(Box::new(Blocking { work, promise, home, time_hold }));
    handle
}

/// Holds paused time until the promise is dropped. The news of that travels through the loop's
/// inbox behind the job's result, so the loop has heard of the result by then.
fn hold_time(location: &'static Location<'static>) -> Promise<()> {
    let ((promise, dropped), hold) = (promise(), TimeHold::new());
    let holder = async move {
        let _cancelled = dropped.await;
        drop(hold);
    };
    Builder::new().name("hold time for a blocking job").spawn_at(holder, location);
    promise
}

struct Blocking<F, T> {
    work: F,
    promise: Promise<T>,
    /// The executor that hears of a panic that no handle takes.
    home: Option<Home>,
    time_hold: Option<Promise<()>>,
}

/// Reports a panic where it is dropped, so also if the executor that it is sent to is gone.
struct Unjoined(Option<JoinError>);

impl Drop for Unjoined {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Executor::report_unjoined);
    }
}

impl<F: FnOnce() -> T + Send, T: Send> Job for Blocking<F, T> {
    fn run(self: Box<Self>, idle: &mut dyn FnMut()) {
        let Self { work, promise, home, time_hold } = *self;
        let result = if promise.is_aborted(Waker::noop()) {
            contain(|| drop(work)).and(Err(JoinError::cancelled()))
        } else {
            contain(work)
        };
        idle();
        let unclaimed = promise.keep(result);
        if let Some(Err(error)) = unclaimed.map(|it| it.and_then(|output| contain(|| drop(output))))
        {
            match home {
                Some(home) => {
                    let unjoined = Unjoined(Some(error));
                    home.run(|_| drop(unjoined));
                }
                None => Executor::report_unjoined(error),
            }
        }
        drop(time_hold);
    }

    fn refuse(self: Box<Self>, cause: io::Error) {
        self.promise.keep(Err(JoinError::not_started(cause)));
    }
}
