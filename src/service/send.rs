//! The two ways to hand a notification over: leaving it to the queue, and awaiting its turn.

use std::future::poll_fn;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::task::{Context, Poll};

use super::backlog::{Key, Message, Topic};
use super::flusher;
use super::outbox::{Outbox, flush, sending};
use super::receipt::Receipt;
use crate::error::Doing;
use crate::event::notify::Address;
use crate::report;
use crate::sys::fork::Process;
use crate::task::{KeepAlive, budget, context, lifecycle, waiting};

/// Sends a notification now if there is room, and else queues it.
pub(super) fn post(topic: Topic, text: String, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    let Some(address) = Address::from_environment()? else { return Ok(()) };
    flush();
    let (mut outbox, action) = (Outbox::lock()?, sending(&text));
    if outbox.try_send(address, &text, fds).doing(&action)? {
        return Ok(());
    }
    let message = Message { text, fds: duplicate(fds).doing(&action)?, receipt: None };
    enqueue(&mut outbox, topic, message).doing(&action)?;
    let runtime = outbox.oldest_runtime();
    drop(outbox);
    match runtime.or_else(|| Some(context::parent()?.executor)) {
        Some(executor) => flusher::start_on(executor),
        None => match lifecycle::ensure_executor() {
            Ok(executor) => flusher::start_on(KeepAlive::new(&executor).id()),
            Err(error) => report::warning!("notifications wait until the next one: {error}"),
        },
    }
    Ok(())
}

/// Completes once a notification is in the manager's socket.
pub(super) async fn send(text: &str, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    poll_fn(|cx| budget::spend(cx, |_| Poll::Ready(()))).await;
    while let Some(address) = Address::from_environment()? {
        let Some(queued) = send_or_queue(address, text, fds).doing(sending(text))? else { break };
        poll_fn(|cx| queued.poll(cx)).await.doing(sending(text))?;
        if !queued.is_placeholder {
            break;
        }
    }
    Ok(())
}

fn send_or_queue(
    address: Address,
    text: &str,
    fds: &[BorrowedFd<'_>],
) -> io::Result<Option<Queued>> {
    flush();
    let (owner, mut outbox) = (Process::current()?, Outbox::lock()?);
    if outbox.try_send(address, text, fds)? {
        return Ok(None);
    }
    let (text, fds) = match duplicate(fds) {
        Ok(fds) => (text, fds),
        // Descriptors have run out, and those that wait ahead may be the reason. So wait for them.
        Err(_) if !outbox.backlog.is_empty() => ("", Vec::new()),
        Err(error) => return Err(error),
    };
    let receipt = Arc::<Receipt>::default();
    let message = Message { text: text.into(), fds, receipt: Some(Arc::clone(&receipt)) };
    let key = enqueue(&mut outbox, Topic::Other, message)?;
    Ok(Some(Queued { key, receipt, is_placeholder: text.is_empty(), owner }))
}

fn enqueue(outbox: &mut Outbox, topic: Topic, message: Message) -> io::Result<Key> {
    outbox.hooks = Some(flusher::HOOKS);
    outbox.backlog.push(topic, message)
}

/// The queue needs descriptors of its own, since the caller may close theirs.
fn duplicate(fds: &[BorrowedFd<'_>]) -> io::Result<Vec<OwnedFd>> {
    fds.iter().map(BorrowedFd::try_clone_to_owned).collect()
}

/// A message in the backlog. Dropping this withdraws it.
struct Queued {
    key: Key,
    receipt: Arc<Receipt>,
    is_placeholder: bool,
    owner: Process,
}

impl Queued {
    fn poll(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.owner.check_current()?;
        let outcome = self.receipt.poll(cx.waker());
        if outcome.is_pending() {
            // This thread's loop comes first, since the other may be blocked on this thread.
            let runtime = Outbox::lock()?.oldest_runtime();
            match runtime.filter(|_| !context::is_loop_running()) {
                Some(executor) => flusher::start_on(executor),
                None => {
                    let executor = waiting::executor_for(cx.waker())?;
                    flusher::start_on(KeepAlive::new(&executor).id());
                }
            }
        }
        outcome
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        if self.owner.is_current() {
            drop(Outbox::lock().map(|mut outbox| outbox.backlog.remove(self.key)));
        }
    }
}
