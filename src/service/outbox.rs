//! The process's one way to its manager, which keeps the notifications of all threads in order.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use super::backlog::{Backlog, Message};
use crate::error::Doing;
use crate::event::notify::{Address, Attempt, Sender};
use crate::report;
use crate::sync::lock;
use crate::sys::fork::PerProcess;
use crate::task::{ExecutorId, Handle};

/// A static, because any thread may notify. It starts afresh after a fork: what waits is the
/// parent's to send, and a daemon may close its descriptors.
static OUTBOX: PerProcess<Mutex<Outbox>> = PerProcess::new();

#[derive(Default)]
pub(super) struct Outbox {
    pub(super) sender: Option<Sender>,
    pub(super) backlog: Backlog,
    /// The running runtimes. The oldest serves the threads that run no loop of their own.
    pub(super) runtimes: Vec<(ExecutorId, Handle)>,
    /// The executors that have a task to send the backlog, or are about to.
    pub(super) flushers: Vec<ExecutorId>,
    /// Set by the first notification that has to wait.
    pub(super) hooks: Option<Hooks>,
}

/// What a runtime calls as it begins and ends. Behind pointers, that code is left out of a program
/// that never notifies.
#[derive(Clone, Copy)]
pub(super) struct Hooks {
    pub(super) start_on: fn(ExecutorId),
    /// Takes the exit deadline.
    pub(super) finish: fn(Duration),
}

impl Outbox {
    pub(super) fn lock() -> io::Result<MutexGuard<'static, Self>> {
        OUTBOX.get().map(lock)
    }

    pub(super) fn open(&mut self, address: Address) -> io::Result<&mut Sender> {
        match &mut self.sender {
            Some(sender) => sender.set_address(address).map(|()| sender),
            none => Ok(none.insert(Sender::new(address)?)),
        }
    }

    /// Gives `false` if the notification has to wait, for room or for earlier ones.
    pub(super) fn try_send(
        &mut self,
        address: Address,
        text: &str,
        fds: &[BorrowedFd<'_>],
    ) -> io::Result<bool> {
        if !fds.is_empty() {
            address.check_passes_fds()?;
        }
        let is_next = self.backlog.is_empty();
        let sender = self.open(address)?;
        Ok(is_next && matches!(sender.try_send(text, fds)?, Attempt::Sent))
    }

    pub(super) fn oldest_runtime(&self) -> Option<ExecutorId> {
        self.runtimes.first().map(|&(id, _)| id)
    }

    /// Moves the messages that are sent or have failed to `done`.
    fn flush(&mut self, done: &mut Vec<(Message, io::Result<()>)>) -> Option<Arc<OwnedFd>> {
        loop {
            let (sender, (key, message)) = self.sender.as_mut().zip(self.backlog.first())?;
            let fds: Vec<_> = message.fds.iter().map(AsFd::as_fd).collect();
            let attempt = match message.text.as_str() {
                "" => Ok(Attempt::Sent),
                text => sender.try_send(text, &fds),
            };
            let outcome = match attempt {
                Ok(Attempt::WouldBlock(socket)) => return Some(socket),
                Ok(Attempt::Sent) => Ok(()),
                Err(error) => Err(error),
            };
            done.extend(self.backlog.remove(key).map(|message| (message, outcome)));
        }
    }
}

/// Sends what fits of the backlog, and gives the socket to wait for if anything is left.
pub(super) fn flush() -> Option<Arc<OwnedFd>> {
    let mut done = Vec::new();
    let socket = Outbox::lock().ok()?.flush(&mut done);
    // The lock is released by now, since a logger or a waker may notify.
    for (Message { text, fds, receipt }, outcome) in done {
        drop(fds);
        match (receipt, outcome) {
            (Some(receipt), outcome) => receipt.complete(outcome),
            (None, outcome) => {
                if let Err(error) = outcome.doing(sending(&text)) {
                    report::warning!("{error}");
                }
            }
        }
    }
    socket
}

/// What was being done, for an error.
pub(super) fn sending(text: &str) -> String {
    let field = text.split('=').next().unwrap_or_default();
    format!("send {field} to the service manager at NOTIFY_SOCKET")
}
