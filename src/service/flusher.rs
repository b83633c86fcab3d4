//! Who sends the backlog: a task while a loop runs, and a runtime itself as it ends.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};

use super::outbox::{Hooks, Outbox, flush};
use crate::io::Async;
use crate::report;
use crate::task::{self, ExecutorId, context};

/// How long a runtime that ends waits for a manager that reads nothing.
const PATIENCE: Duration = Duration::from_secs(5);
/// How often to try while the loop cannot watch the socket.
const RETRY_PERIOD: Duration = Duration::from_millis(50);

pub(super) const HOOKS: Hooks = Hooks { start_on, finish };

/// Has a task on `executor` send the backlog, unless one does already.
pub(super) fn start_on(executor: ExecutorId) {
    let Ok(mut outbox) = Outbox::lock() else { return };
    if outbox.backlog.is_empty() || outbox.flushers.contains(&executor) {
        return;
    }
    outbox.flushers.push(executor);
    drop(outbox);
    let flusher = Flusher { executor, is_done: false };
    context::run_on(executor, move |_| {
        let name = "notifications that wait for the service manager";
        drop(task::Builder::internal(name).spawn(flusher.run()));
    });
}

/// An entry in [`Outbox::flushers`].
struct Flusher {
    executor: ExecutorId,
    is_done: bool,
}

impl Flusher {
    async fn run(mut self) {
        let mut has_warned = false;
        while let Some(socket) = flush() {
            if let Err(error) = writable(socket).await {
                if !std::mem::replace(&mut has_warned, true) {
                    report::warning!("notifications to the service manager are late: {error}");
                }
                crate::time::sleep(RETRY_PERIOD).await;
            }
        }
        self.is_done = true;
    }
}

async fn writable(socket: Arc<OwnedFd>) -> io::Result<()> {
    Async::from_nonblocking(socket)?.writable().await
}

impl Drop for Flusher {
    fn drop(&mut self) {
        let Ok(mut outbox) = Outbox::lock() else { return };
        outbox.flushers.retain(|&executor| executor != self.executor);
        drop(outbox);
        if self.is_done {
            // Another thread may have queued more since the last flush, and relied on this task.
            start_on(self.executor);
        } else {
            report_if_stranded();
        }
    }
}

/// Tells of a backlog that nobody is left to send. Futures that wait for it are woken, to find a
/// loop of their own or fail.
fn report_if_stranded() {
    let Ok(outbox) = Outbox::lock() else { return };
    if outbox.backlog.is_empty() || !outbox.runtimes.is_empty() || !outbox.flushers.is_empty() {
        return;
    }
    let (count, receipts) = (outbox.backlog.len(), outbox.backlog.receipts());
    drop(outbox);
    report::warning!("a loop has ended with notifications unsent to the service manager: {count}");
    receipts.iter().for_each(|receipt| receipt.wake());
}

/// The process may end with a runtime, whichever others there are, so that waits for the backlog.
fn finish(exit_deadline: Duration) {
    wait_for_backlog(exit_deadline);
    let successor = Outbox::lock().ok().and_then(|outbox| outbox.oldest_runtime());
    successor.map_or_else(report_if_stranded, start_on);
}

fn wait_for_backlog(exit_deadline: Duration) {
    let first_key = || Some(Outbox::lock().ok()?.backlog.first()?.0);
    let start = Instant::now();
    let (mut first, mut last_progress) = (first_key(), start);
    while let Some(socket) = flush() {
        if std::mem::replace(&mut first, first_key()) != first {
            last_progress = Instant::now();
        }
        let until_deadline = exit_deadline.saturating_sub(start.elapsed());
        let left = until_deadline.min(PATIENCE.saturating_sub(last_progress.elapsed()));
        let Some(left) = Timespec::try_from(left).ok().filter(|_| !left.is_zero()) else {
            let patience = exit_deadline.min(PATIENCE);
            return match last_progress.elapsed() >= patience {
                true => {
                    report::warning!("the service manager read no notifications for {patience:?}")
                }
                false => report::warning!(
                    "the service manager did not read all notifications within {exit_deadline:?}"
                ),
            };
        };
        // Whatever ends the wait, the next round finds out whether there is room.
        let _ = rustix::event::poll(&mut [PollFd::new(&socket, PollFlags::OUT)], Some(&left));
    }
}
