//! The notifications that wait for room in the manager's socket: which merge, and how many fit.

use std::collections::VecDeque;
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
    /// In the order of their keys. A removed message leaves a gap, but never at the front.
    places: VecDeque<(Key, Option<Message>)>,
    /// How many of `places` are not gaps.
    len: usize,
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
        if let Some(key) = self.covering(topic).filter(|&key| self.index_of(key).is_some()) {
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
            Topic::Other if self.len >= BOUND => {
                let cause = format!("it is not reading, and {BOUND} notifications wait already");
                return Err(io::Error::new(io::ErrorKind::QuotaExceeded, cause));
            }
            Topic::Other => {
                *latest = Latest::default();
                None
            }
        };
        if let Some(outdated) = outdated {
            self.remove(outdated);
        }
        self.places.push_back((key, Some(message)));
        self.len += 1;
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

    fn index_of(&self, key: Key) -> Option<usize> {
        let index = self.places.binary_search_by_key(&key, |place| place.0).ok()?;
        self.places[index].1.is_some().then_some(index)
    }

    pub(super) fn first(&self) -> Option<(Key, &Message)> {
        self.places.front().and_then(|(key, message)| Some((*key, message.as_ref()?)))
    }

    pub(super) fn remove(&mut self, key: Key) -> Option<Message> {
        let index = self.index_of(key)?;
        let message = self.places[index].1.take();
        self.len -= 1;
        while self.places.front().is_some_and(|place| place.1.is_none()) {
            self.places.pop_front();
        }
        // Closing the gaps only when they outnumber the messages keeps the cost of each constant.
        if self.places.len() > 2 * self.len {
            self.places.retain(|place| place.1.is_some());
        }
        if self.is_empty() {
            self.places = VecDeque::new();
        }
        message
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn receipts(&self) -> Vec<Arc<Receipt>> {
        self.places.iter().filter_map(|(_, message)| message.as_ref()?.receipt.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_neither_pile_up_nor_change_the_order() {
        let (mut backlog, mut expected) = (Backlog::default(), Vec::new());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            if expected.is_empty() || random.bool() {
                let message = Message { text: String::new(), fds: Vec::new(), receipt: None };
                expected.push(backlog.push(Topic::Other, message).unwrap());
            } else {
                let key = expected.remove(random.usize(..expected.len()));
                assert!(backlog.remove(key).is_some() && backlog.remove(key).is_none());
            }
            assert_eq!(backlog.first().map(|it| it.0), expected.first().copied());
            assert!(backlog.len() == expected.len() && backlog.places.len() <= 2 * expected.len());
        }
    }
}
