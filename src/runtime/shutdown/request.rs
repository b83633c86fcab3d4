//! Asking for the shutdown, and learning that it has begun.

use std::pin::Pin;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};

use futures_core::FusedFuture;

use super::state::State;
use crate::event::Loop;
use crate::report;
use crate::sync::lock;
use crate::task::executor::Executor;
use crate::task::run::Parent;
use crate::task::{Builder, Handle, KeepAlive, RemoteJoinHandle};
use crate::task::{budget, context, inbox, scheduler, waiting};

/// Begins the shutdown of this thread's loop, and returns. The last code given wins, and any code
/// but 0 takes the place of `main`'s result.
///
/// In a blocking job, and on the threads of a hosted tokio, this means the loop that they work for.
///
/// # Panics
///
/// If this thread has no loop.
#[track_caller]
pub fn exit(code: i32) {
    if let Some(parent) = context::parent() {
        return ask_parent_to_exit(parent, code);
    }
    let event_loop = Loop::existing_thread_default()
        .expect("this thread has no sdev loop to exit: call this in a task, through task::Handle");
    request_exit(&event_loop, code);
}

fn ask_parent_to_exit(Parent { executor, run, runtime, .. }: Parent, code: i32) {
    // `main` may return before the message is read, and the code must count all the same.
    runtime.iter().for_each(|runtime| *lock(&runtime.unheard_exit) = Some(code));
    context::run_on(executor, move |here| {
        let code = runtime.map_or(Some(code), |runtime| lock(&runtime.unheard_exit).take());
        let is_later_run = run.is_some() && context::run().is_some_and(|it| Some(it.serial) != run);
        if let Some(code) = code.filter(|_| !is_later_run) {
            request_exit(&here.event_loop, code);
        }
    });
}

fn request_exit(event_loop: &Loop, code: i32) {
    if let Err(error) = event_loop.exit(code)
        && event_loop.exit_code().unwrap_or_default() != code
    {
        report::warning!("exit code {code} comes too late: {error}");
    }
}

/// Completes once this thread's loop has been told to exit, or `main` has returned.
///
/// If `main` has ever polled this, the shutdown waits for `main` to finish, whatever that awaits when
/// the shutdown begins. A poll by one of tokio's tasks counts as `main`'s, since that is how axum and
/// tonic wait on its behalf; such a `main` must return, or it uses up the deadline. Any other task is sure only of its next poll, if its priority is normal
/// or more urgent; for longer work, have it hold a [`ShutdownGuard`](crate::runtime::ShutdownGuard), or
/// have an [exit hook](crate::runtime::on_exit) await it.
///
/// In a blocking job, and on the threads of a hosted tokio, this means the loop that they work for.
pub fn shutdown() -> Shutdown {
    Shutdown(Waiting::NotYet)
}

/// The future of [`shutdown`].
///
/// ```
/// use sdev::runtime::{self, Builder, Outcome};
///
/// let outcome = Builder::new().run(async {
///     sdev::spawn(async { runtime::exit(0) });
///     runtime::shutdown().await;
///     "drained"
/// });
/// assert_eq!(outcome?, Outcome::Returned("drained"));
/// # std::io::Result::Ok(())
/// ```
///
/// # Cancel safety
///
/// Dropping it loses nothing. Once the shutdown has begun, every new one is ready at once.
///
/// # Panics
///
/// If it is polled on a thread that has no sdev loop, and works for none.
#[derive(Debug)]
#[must_use = "this does nothing unless it is awaited"]
pub struct Shutdown(Waiting);

#[derive(Debug)]
enum Waiting {
    NotYet,
    /// Its waker is under `key` in the loop of the thread that polled it.
    InLoop {
        executor: KeepAlive,
        key: usize,
        /// The executor's count at the time. If that has grown, a request to exit has woken this
        /// future in a run that ended before it was polled.
        withdrawn_exits: u64,
    },
    /// For a task that awaits the shutdown on the loop that this thread works for.
    ForTask(RemoteJoinHandle<()>),
    Done,
}

impl Shutdown {
    fn set(&mut self, waiting: Waiting) {
        match std::mem::replace(&mut self.0, waiting) {
            Waiting::InLoop { executor, key, .. } => {
                executor.release_after(move |it| it.event_loop.forget_exit_waker(key));
            }
            Waiting::ForTask(task) => task.abort(),
            Waiting::NotYet | Waiting::Done => {}
        }
    }

    fn is_waiting_in(&self, here: &Executor, cx: &Context<'_>) -> bool {
        matches!(&self.0, Waiting::InLoop { executor, key, .. }
            if executor.id() == here.id && here.event_loop.will_wake_on_exit(*key, cx.waker()))
    }

    fn poll_own_loop(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        // A loop that another one drives may have exited, and be gone, before this is polled again.
        if matches!(&self.0, Waiting::InLoop { executor, .. } if !inbox::is_open(executor.id())) {
            self.set(Waiting::Done);
            return Poll::Ready(());
        }
        let here = waiting::executor_for(cx.waker())
            .unwrap_or_else(|error| panic!("cannot await the shutdown: {error}"));
        let keep_alive = KeepAlive::new(&here);
        note_who_polls(&here);
        let withdrawn_exits = here.withdrawn_exits.get();
        let was_woken = matches!(&self.0, Waiting::InLoop { executor, withdrawn_exits: then, .. }
            if executor.id() == here.id && *then != withdrawn_exits);
        if was_woken || here.event_loop.exit_code().is_some() {
            self.set(Waiting::Done);
            return Poll::Ready(());
        }
        let key = here.event_loop.wake_on_exit(cx.waker().clone());
        self.set(Waiting::InLoop { executor: keep_alive, key, withdrawn_exits });
        Poll::Pending
    }

    fn poll_parent(&mut self, parent: &Parent, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(runtime) = &parent.runtime {
            runtime.main_drains.fetch_or(parent.is_tokio_thread, SeqCst);
            if runtime.is_stopping.load(SeqCst) {
                self.set(Waiting::Done);
                return Poll::Ready(());
            }
        }
        if !matches!(self.0, Waiting::ForTask(_)) {
            let handle = Handle::of_other_thread(parent.executor);
            let builder = Builder::internal("await the shutdown for another thread");
            self.set(Waiting::ForTask(builder.spawn_on(shutdown(), &handle)));
        }
        let Waiting::ForTask(task) = &mut self.0 else { unreachable!("it was set just above") };
        // A task that was cancelled has seen its loop end.
        Pin::new(task).poll(cx).map(|_| self.set(Waiting::Done))
    }
}

/// Has the shutdown wait for `main`, if that is who polls.
fn note_who_polls(here: &Executor) {
    let Some(state) = State::current() else { return };
    // Only a hosted tokio polls anything while the loop is running but between two steps.
    let is_tokio_task = context::is_loop_running() && !here.event_loop.is_stepping();
    if is_tokio_task || state.main.get().is_some_and(scheduler::is_running) {
        state.shared.main_drains.store(true, SeqCst);
    }
}

impl Future for Shutdown {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        budget::spend(cx, |cx| {
            // A `select` in a loop comes this way at every round.
            if context::executor()
                .is_some_and(|it| it.event_loop.is_stepping() && self.is_waiting_in(&it, cx))
            {
                return Poll::Pending;
            }
            match context::parent() {
                Some(parent) => self.poll_parent(&parent, cx),
                None => self.poll_own_loop(cx),
            }
        })
    }
}

impl FusedFuture for Shutdown {
    fn is_terminated(&self) -> bool {
        matches!(self.0, Waiting::Done)
    }
}

impl Drop for Shutdown {
    fn drop(&mut self) {
        self.set(Waiting::Done);
    }
}
