//! The notifications that wait for room in the manager's socket: which merge, and how many fit.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use super::receipt::Receipt;

/// With this many waiting, only those that merge are accepted.
const BOUND: usize = 16_384;

#[derive(Clone, Copy)]
pub(super) enum Topic {
    Ready,
    Stopping,
    Status,
    /// With the end that it asks for, on the monotonic clock.
    Timeout(Duration),
    /// It never merges, and nothing merges across it: it may be a reload, which needs a `Ready`
    /// of its own, or a barrier.
    Other,
}

pub(super) struct Message {
    /// If this is empty nothing is sent: the message only marks a place in the queue.
    pub(super) text: String,
    pub(super) fds: Vec<OwnedFd>,
    /// Present if a future waits for the outcome.
    pub(super) receipt: Option<Arc<Receipt>>,
}

/// A message's place in the order of sending.
pub(super) type Key = u64;

#[derive(Default)]
pub(super) struct Backlog {
    messages: BTreeMap<Key, Message>,
    next_key: Key,
    latest: Latest,
}

/// The messages that a new one may merge with, unless they have been sent.
#[derive(Default)]
struct Latest {
    ready: Option<Key>,
    stopping: Option<Key>,
    status: Option<Key>,
    timeout: Option<(Key, Duration)>,
}

impl Backlog {
    /// Gives the key of the message, or of the one that stands for it.
    pub(super) fn push(&mut self, topic: Topic, message: Message) -> io::Result<Key> {
        if let Some(key) = self.covering(topic).filter(|key| self.messages.contains_key(key)) {
            return Ok(key);
        }
        let (key, latest) = (self.next_key, &mut self.latest);
        let outdated = match topic {
            Topic::Status => latest.status.replace(key),
            Topic::Timeout(end) => latest.timeout.replace((key, end)).map(|(key, _)| key),
            Topic::Ready | Topic::Stopping => {
                let is_ready = matches!(topic, Topic::Ready);
                *if is_ready { &mut latest.ready } else { &mut latest.stopping } = Some(key);
                // An extension holds only for the phase that this ends.
                latest.timeout = None;
                None
            }
            Topic::Other if self.messages.len() >= BOUND => {
                let cause = format!("it is not reading, and {BOUND} notifications wait already");
                return Err(io::Error::new(io::ErrorKind::QuotaExceeded, cause));
            }
            Topic::Other => {
                *latest = Latest::default();
                None
            }
        };
        if let Some(outdated) = outdated {
            self.messages.remove(&outdated);
        }
        self.messages.insert(key, message);
        self.next_key += 1;
        Ok(key)
    }

    /// The earlier message that says all that a new one on `topic` would.
    fn covering(&self, topic: Topic) -> Option<Key> {
        match topic {
            Topic::Ready => self.latest.ready,
            Topic::Stopping => self.latest.stopping,
            Topic::Timeout(end) => self.latest.timeout.filter(|it| it.1 > end).map(|it| it.0),
            Topic::Status | Topic::Other => None,
        }
    }

    pub(super) fn first(&self) -> Option<(Key, &Message)> {
        self.messages.first_key_value().map(|(&key, message)| (key, message))
    }

    pub(super) fn remove(&mut self, key: Key) -> Option<Message> {
        self.messages.remove(&key)
    }

    pub(super) fn len(&self) -> usize {
        self.messages.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    pub(super) fn receipts(&self) -> Vec<Arc<Receipt>> {
        self.messages.values().filter_map(|message| message.receipt.clone()).collect()
    }
}
