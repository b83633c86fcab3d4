//! A runtime's part in sending notifications.

use std::io;
use std::time::Duration;

use super::outbox::Outbox;
use crate::error::Doing;
use crate::event::notify::Address;
use crate::task::{ExecutorId, Handle};

/// A runtime's offer to send the backlog. Dropping it sends what is left, within reason.
pub(crate) struct FlushGuard {
    executor: ExecutorId,
    exit_deadline: Duration,
}

impl FlushGuard {
    /// `executor` is this thread's.
    pub(crate) fn new(executor: ExecutorId, exit_deadline: Duration) -> io::Result<Self> {
        let handle = Handle::current()?;
        let mut outbox = Outbox::lock()?;
        // Opened now, so that notifying works when descriptors have run out. Whoever notifies
        // learns what is wrong with the address.
        if let Ok(Some(address)) = Address::from_environment() {
            outbox.open(address).doing("make a socket for notifications")?;
        }
        outbox.runtimes.push((executor, handle));
        let hooks = outbox.hooks;
        drop(outbox);
        hooks.inspect(|hooks| (hooks.start_on)(executor));
        Ok(Self { executor, exit_deadline })
    }
}

impl Drop for FlushGuard {
    fn drop(&mut self) {
        let Ok(mut outbox) = Outbox::lock() else { return };
        let position = outbox.runtimes.iter().position(|&(id, _)| id == self.executor);
        let (own, hooks) = (position.map(|it| outbox.runtimes.remove(it)), outbox.hooks);
        // Dropping the handle may drop tasks, which may notify.
        drop(outbox);
        drop(own);
        hooks.inspect(|hooks| (hooks.finish)(self.exit_deadline));
        if let Ok(mut outbox) = Outbox::lock()
            && outbox.runtimes.is_empty()
            && outbox.backlog.is_empty()
        {
            outbox.sender = None;
        }
    }
}
