//! The executor's life. It joins the thread's default loop when something first needs it, and closes
//! when its last `KeepAlive` goes, the loop exits or the thread ends.

use std::rc::Rc;
use std::sync::Arc;
use std::{io, mem};

use super::executor::Executor;
use super::join_error::JoinError;
#[cfg(all(test, loom))]
use super::model::thread_local;
use super::unclaimed::{discard, warn_of_tasks_that_never_ran};
use super::{context, tidy, waker};
use crate::Priority;
use crate::error::Doing;
use crate::event::Events;

thread_local! {
    /// Stands in for the destructor that the context does without.
    static AT_THREAD_END: AtThreadEnd = const { AtThreadEnd };
}

struct AtThreadEnd;

impl Drop for AtThreadEnd {
    fn drop(&mut self) {
        // `process::exit` comes here too, perhaps from a task, and promises to run no destructors.
        if let Some(executor) = context::executor().filter(|_| !context::is_loop_running()) {
            warn_of_tasks_that_never_ran("a thread has ended");
            close(&executor);
        }
    }
}

/// This thread's executor, which is started if need be. The caller must take a `KeepAlive`.
#[inline]
pub(crate) fn ensure_executor() -> io::Result<Rc<Executor>> {
    match context::executor() {
        Some(executor) if !executor.is_closing.get() => Ok(executor),
        closing => start(closing.is_some()),
    }
}

#[cold]
fn start(is_closing: bool) -> io::Result<Rc<Executor>> {
    if is_closing || AT_THREAD_END.try_with(|_| ()).is_err() {
        return Err(io::Error::other("this thread's loop is shutting down"));
    }
    if context::parent().is_some_and(|parent| parent.is_tokio_thread) {
        return Err(no_loop());
    }
    let executor = Executor::new().and_then(add_sources).doing("start the event loop")?;
    let executor = Rc::new(executor);
    context::with(|context| {
        // Whatever is here came through a fork, and is the parent's to close.
        context.tasks.abandon();
        context.queues.take();
        mem::forget(context.executor.replace(Some(Rc::clone(&executor))));
        context.allocator.open();
    });
    Ok(executor)
}

/// The error for a thread that no loop is going to serve.
pub(super) fn no_loop() -> io::Error {
    io::Error::other(match context::parent() {
        Some(_) => {
            "this thread has no sdev loop: send the future to one with \
             sdev::task::Handle::current()?.spawn"
        }
        None => "this thread has no sdev loop: await this under #[sdev::main] or sdev::block_on",
    })
}

fn add_sources(executor: Executor) -> io::Result<Executor> {
    fn on_this_thread(action: fn(&Executor)) -> io::Result<()> {
        context::executor().inspect(|executor| action(executor));
        Ok(())
    }
    let (event_loop, notifier) = (&executor.event_loop, Arc::clone(&executor.inbox.notifier));
    let edges = Events::IN | Events::EDGE;
    let inbox = event_loop.add_eager_io(notifier, edges, |_, _| on_this_thread(read_inbox))?;
    inbox.set_description(Some("wakes from other threads"));
    let exit = event_loop.add_exit(|_| on_this_thread(close))?;
    exit.set_description(Some("drop the tasks"));
    exit.set_priority(Priority::FIRST)?;
    executor.sources.set(Some((inbox, exit)));
    Ok(executor)
}

fn read_inbox(executor: &Executor) {
    let received = executor.inbox.receive();
    received.wakes.into_iter().for_each(|task| _ = waker::wake_here(task));
    received.messages.into_iter().chain(received.housekeeping).for_each(|message| message());
}

/// Drops every task and leaves the loop. Whatever still names this executor finds it gone.
///
/// No task may be in the middle of a poll.
#[cold]
pub(crate) fn close(executor: &Executor) {
    if executor.is_closing.replace(true) || executor.event_loop.is_inherited() {
        return;
    }
    warn_of_tasks_that_never_ran("the loop has shut down");
    context::with(|context| {
        context.tasks.iter().for_each(|task| task.cancel(JoinError::cancelled()));
        context.tasks.clear();
        context.queues.take();
        context.allocator.close();
    });
    // Those of a `Handle` own users' futures, whose destructors may panic.
    executor.inbox.close().messages.into_iter().for_each(|message| discard(Ok(message)));
    tidy::stop(executor);
    executor.sources.take();
    executor.event_loop.abandon_relays();
    context::with(|context| context.executor.take());
}
