//! Running code that blocks, off the loop.

use std::io;
use std::panic::Location;

use super::context;
use super::join_error::{JoinError, contain};
use super::label::Label;
use super::pool::{self, Job, Kind, Worker};
use super::remote::{self, AbortOnDrop, Completion, RemoteJoinHandle};
use super::run::Parent;
use super::spawn::Builder;
use super::unclaimed::{discard, report_failure, warn_of_tasks_that_never_ran};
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
/// does not jump ahead until `work` is done. The shutdown does not wait for it, unless it holds a
/// [`ShutdownGuard`](crate::runtime::ShutdownGuard).
///
/// In `work`, [`Handle::current`](super::Handle::current) is the handle of the caller's loop, if the
/// caller has one: so call this inside [`block_on`](crate::block_on), not in its argument. A job does
/// not keep that loop alive. To reach it in a later `block_on`, give the job a handle.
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
    submit_to(Kind::General, Some(Mask::current()), work)
}

/// `spawn_blocking` for sdev's own calls, which run with all signals blocked.
pub(crate) async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    submit(work).await?
}

/// `unblock` for resolving a name, on threads apart from the other jobs. If the future is dropped
/// while the lookup is still queued, it never starts.
pub(crate) async fn lookup<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let mut job = AbortOnDrop(submit_to(Kind::Lookups, None, work));
    (&mut job.0).await?
}

#[track_caller]
pub(crate) fn submit<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> RemoteJoinHandle<T> {
    submit_to(Kind::General, None, work)
}

/// Runs sdev's own `work`, which tells of its end by itself. That saves a handle, and lets it free
/// the thread first: a job that is submitted in answer then wakes no second thread.
///
/// `work` is given the function that frees the thread, or else the reason why the pool has none.
pub(crate) fn submit_detached(work: impl FnOnce(io::Result<&mut dyn FnMut()>) + Send + 'static) {
    let time_hold = is_paused().then(hold_time);
    pool::submit(Kind::General, Box::new(Detached { work, _time_hold: time_hold }));
}

struct Detached<F> {
    work: F,
    _time_hold: Option<Completion<()>>,
}

impl<F: FnOnce(io::Result<&mut dyn FnMut()>) + Send> Job for Detached<F> {
    fn mask(&self) -> Option<&Mask> {
        None
    }

    fn run(self: Box<Self>, worker: &mut Worker) {
        let mut worker = Some(worker);
        let mut move_on = || worker.take().into_iter().for_each(Worker::move_on);
        let work = self.work;
        discard(contain(|| work(Ok(&mut move_on))));
        move_on();
    }

    fn refuse(self: Box<Self>, cause: io::Error) {
        (self.work)(Err(cause));
    }
}

#[track_caller]
fn submit_to<T: Send + 'static>(
    kind: Kind,
    mask: Option<Mask>,
    work: impl FnOnce() -> T + Send + 'static,
) -> RemoteJoinHandle<T> {
    let ((completion, handle), location) = (remote::channel(None), Location::caller());
    let (parent, time_hold) = (context::parent_for_work(), is_paused().then(hold_time));
    pool::submit(kind, Box::new(Blocking { work, mask, completion, parent, location, time_hold }));
    handle
}

/// Holds paused time until the result is dropped. The news of that travels through the loop's inbox
/// behind the job's result, so the loop has heard of the result by then.
fn hold_time() -> Completion<()> {
    let ((completion, dropped), hold) = (remote::channel(None), TimeHold::new());
    Builder::internal("hold time for a blocking job").spawn(async move {
        let _cancelled = dropped.await;
        drop(hold);
    });
    completion
}

struct Blocking<F, T> {
    work: F,
    mask: Option<Mask>,
    completion: Completion<T>,
    parent: Option<Parent>,
    location: &'static Location<'static>,
    time_hold: Option<Completion<()>>,
}

impl<F: FnOnce() -> T + Send, T: Send> Job for Blocking<F, T> {
    fn mask(&self) -> Option<&Mask> {
        self.mask.as_ref()
    }

    fn run(self: Box<Self>, worker: &mut Worker) {
        let Self { work, completion, parent, location, time_hold, .. } = *self;
        let labelled = |error: JoinError| error.of(|| label(location));
        // What a job may do must not depend on which jobs this thread had before.
        context::forget_past_runs();
        context::set_parent(parent);
        let result = match completion.is_aborted() {
            true => contain(|| drop(work)).and(Err(JoinError::cancelled())),
            false => contain(work),
        };
        if context::executor().is_some() {
            warn_of_tasks_that_never_ran(&format!("the blocking job from {location} has ended"));
        }
        let parent = context::set_parent(None);
        if let Some(unclaimed) = completion.complete(result.map_err(labelled), || worker.move_on())
        {
            // The output's destructor may take long, and no other job must be left waiting for it.
            let dropped = unclaimed.and_then(|output| contain(|| drop(output)));
            worker.move_on();
            dropped.unwrap_or_else(|error| report_to(parent, labelled(error)));
        }
        drop(time_hold);
    }

    fn refuse(self: Box<Self>, cause: io::Error) {
        let error = JoinError::not_started(cause).of(|| label(self.location));
        self.completion.complete_or_discard(Err(error));
    }
}

fn label(location: &'static Location<'static>) -> Label {
    Label { name: Some("blocking job".into()), location }
}

/// Tells the run that submitted a job of a failure that no handle took.
fn report_to(parent: Option<Parent>, error: JoinError) {
    /// Reports where it is dropped, so also if the executor that it is sent to is gone.
    struct Unclaimed(Option<JoinError>, Parent);
    impl Drop for Unclaimed {
        fn drop(&mut self) {
            let Self(error, parent) = self;
            let is_same_run = context::executor_if(parent.executor).is_some()
                && context::run().map(|run| run.serial) == parent.run;
            error.take().into_iter().for_each(|error| report_failure(error, is_same_run));
        }
    }
    match parent.filter(|_| !error.is_plain_cancellation()) {
        Some(parent) => {
            let (executor, unclaimed) = (parent.executor, Unclaimed(Some(error), parent));
            context::run_on(executor, |_| drop(unclaimed));
        }
        None => discard::<()>(Err(error)),
    }
}
