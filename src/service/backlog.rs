//! The notifications that wait for room in the manager's socket: which merge, and how many fit.

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;

/// How many messages may wait that cannot be merged.
const BOUND: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Topic {
    Ready,
    Reloading,
    Stopping,
    Status,
    Timeout,
    Store,
}

pub(super) struct Message {
    pub(super) topic: Topic,
    pub(super) text: String,
    pub(super) fd: Option<OwnedFd>,
}

pub(super) fn enqueue(backlog: &mut VecDeque<Message>, message: Message) -> io::Result<()> {
    let topics = || backlog.iter().map(|waiting| waiting.topic);
    match message.topic {
        Topic::Status | Topic::Timeout => backlog.retain(|older| older.topic != message.topic),
        Topic::Ready | Topic::Stopping => {
            // Each reload needs an answer of its own.
            let mut since_reload = topics().rev().take_while(|&topic| topic != Topic::Reloading);
            if since_reload.any(|topic| topic == message.topic) {
                return Ok(());
            }
        }
        Topic::Reloading | Topic::Store => {
            if topics().filter(|it| matches!(it, Topic::Reloading | Topic::Store)).count() >= BOUND
            {
                let cause = format!("it is not reading, and {BOUND} notifications wait already");
                return Err(io::Error::new(io::ErrorKind::QuotaExceeded, cause));
            }
        }
    }
    backlog.push_back(message);
    Ok(())
}
