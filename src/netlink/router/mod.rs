//! Who gets each message, and which request goes out next. It makes no system calls.

use std::collections::{BTreeMap, BTreeSet};
use std::task::Waker;
use std::{io, mem};

use netlink_packet_core::{NLMSG_NOOP, NLMSG_OVERRUN};
use slab::Slab;

use super::queues::{self, Notifications, Replies};
use super::wire::{self, BadLength, Frame};
use super::{Error, Group};

#[cfg(test)]
mod tests;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Request,
    Dump,
}

#[derive(Default)]
pub(super) struct Router {
    last_sequence: u32,
    /// By sequence number. An entry lives as long as its future or stream.
    pub(super) exchanges: BTreeMap<u32, Replies>,
    /// Sequence numbers by turn. Unlike those, turns never wrap.
    unsent_requests: BTreeMap<u64, u32>,
    unsent_dumps: BTreeMap<u64, u32>,
    last_turn: u64,
    /// The dump that the kernel is running, which may have no reader any more.
    running_dump: Option<u32>,
    pub(super) subscribers: Slab<Notifications>,
    /// Some subscriber may be skipping. Saves a search of them all each time the socket is empty.
    any_skipping: bool,
    /// The groups that were left since the socket was last empty.
    pub(super) left_groups: BTreeSet<Group>,
    /// There has been an overrun since the socket was last empty.
    pub(super) congested: bool,
    /// There may be something to send or to read that the loop has not announced.
    pub(super) busy: bool,
    /// To be woken once the lock is released.
    pub(super) woken: Vec<Waker>,
}

impl Router {
    /// Queues a request, and gives its sequence number.
    pub(super) fn begin(&mut self, kind: Kind, mut request: Vec<u8>) -> u32 {
        let sequence = self.next_sequence();
        wire::set_sequence(&mut request, sequence);
        self.last_turn += 1;
        self.exchanges.entry(sequence).or_default().unsent = Some((self.last_turn, request));
        match kind {
            Kind::Request => self.unsent_requests.insert(self.last_turn, sequence),
            Kind::Dump => self.unsent_dumps.insert(self.last_turn, sequence),
        };
        self.busy = true;
        sequence
    }

    /// Adds a subscriber, and gives its key.
    pub(super) fn subscribe(&mut self, groups: Vec<Group>, skipping: bool) -> usize {
        self.any_skipping |= skipping;
        self.subscribers.insert(Notifications::new(groups, skipping))
    }

    fn next_sequence(&mut self) -> u32 {
        loop {
            self.last_sequence = self.last_sequence.wrapping_add(1);
            let next = self.last_sequence;
            // Zero belongs to notifications.
            if next != 0 && !self.exchanges.contains_key(&next) && self.running_dump != Some(next) {
                return next;
            }
        }
    }

    /// Forgets a request. What still comes for it is dropped.
    pub(super) fn forget(&mut self, sequence: u32) -> Option<Replies> {
        let replies = self.exchanges.remove(&sequence)?;
        if let Some((turn, _)) = &replies.unsent {
            self.unsent_requests.remove(turn);
            // It may have been woken for its turn, which now falls to the next.
            if self.unsent_dumps.remove(turn).is_some() && self.dump().is_none() {
                self.wake_next_dump();
            }
        } else if self.running_dump == Some(sequence) {
            self.busy = true;
            self.wake_those_behind_the_dump();
        }
        Some(replies)
    }

    /// Sends at most one request, and tells whether there was one.
    ///
    /// The kernel drops an answer that finds the socket full, so requests wait until it is empty.
    /// A running dump never lets it get empty, but fills no more than half of it.
    pub(super) fn send_next(
        &mut self,
        is_empty: bool,
        send: impl FnOnce(&[u8]) -> io::Result<()>,
    ) -> bool {
        let has_room = is_empty || (self.running_dump.is_some() && !self.congested);
        let (kind, queue) = if has_room && !self.unsent_requests.is_empty() {
            (Kind::Request, &mut self.unsent_requests)
        } else if is_empty && self.running_dump.is_none() {
            (Kind::Dump, &mut self.unsent_dumps)
        } else {
            return false;
        };
        let Some((turn, sequence)) = queue.pop_first() else { return false };
        let replies = self.exchanges.get_mut(&sequence).expect("`forget` clears the queues");
        let (_, request) = replies.unsent.take().expect("a request is queued once");
        match send(&request) {
            Ok(()) if kind == Kind::Dump => self.running_dump = Some(sequence),
            Ok(()) => {}
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                replies.unsent = Some((turn, request));
                queue.insert(turn, sequence);
                return true;
            }
            Err(error) => replies.fail(error.into()),
        }
        // The sender may be another task, which need not read on.
        self.woken.extend(replies.waker.take());
        true
    }

    pub(super) fn route_reply(&mut self, datagram: &[u8]) {
        for item in wire::frames(datagram) {
            match item {
                Ok(frame) if self.take_control_message(&frame) => {}
                Ok(frame) => {
                    let sequence = frame.header.sequence_number;
                    if self.running_dump == Some(sequence) && queues::is_last(&frame) {
                        self.end_dump();
                    }
                    self.deliver(sequence, |replies| replies.put(frame));
                }
                Err(bad @ BadLength { sequence }) => {
                    self.deliver(sequence, |replies| replies.fail(bad.into()));
                }
            }
        }
    }

    fn deliver(&mut self, sequence: u32, deliver: impl FnOnce(&mut Replies)) {
        if let Some(replies) = self.exchanges.get_mut(&sequence).filter(|it| it.is_awaited()) {
            deliver(replies);
            self.woken.extend(replies.waker.take());
        }
    }

    /// The header of a broadcast names the request that caused it, which may be anyone's.
    pub(super) fn route_broadcast(&mut self, group: Group, datagram: &[u8]) {
        for item in wire::frames(datagram) {
            match &item {
                Ok(frame) if self.take_control_message(frame) || queues::is_last(frame) => {
                    continue;
                }
                _ => {}
            }
            for (_, subscriber) in &mut self.subscribers {
                if subscriber.groups.contains(&group) && !subscriber.skipping {
                    subscriber.put(group, item.clone());
                    self.woken.extend(subscriber.waker.take());
                }
            }
        }
    }

    fn take_control_message(&mut self, frame: &Frame) -> bool {
        if frame.header.message_type == NLMSG_OVERRUN {
            self.note_overrun();
        }
        matches!(frame.header.message_type, NLMSG_NOOP | NLMSG_OVERRUN)
    }

    /// The kernel reports an overrun ahead of the messages that came before it, and goes on
    /// dropping until those are read. So the loss is passed on when the socket is empty.
    pub(super) fn note_overrun(&mut self) {
        (self.congested, self.busy, self.any_skipping) = (true, true, true);
        self.subscribers.iter_mut().for_each(|(_, subscriber)| subscriber.skipping = true);
    }

    pub(super) fn note_empty(&mut self) {
        self.left_groups.clear();
        if mem::take(&mut self.any_skipping) {
            for (_, subscriber) in self.subscribers.iter_mut().filter(|(_, it)| it.skipping) {
                subscriber.skipping = false;
                subscriber.report_loss();
                self.woken.extend(subscriber.waker.take());
            }
        }
        if mem::take(&mut self.congested) {
            // The kernel answers while it is being asked, so what has not come by now never will.
            for replies in self.exchanges.values_mut().filter(|it| it.is_awaited()) {
                replies.fail(Error::ReplyLost);
                self.woken.extend(replies.waker.take());
            }
        }
        if self.running_dump.is_some() && !self.dump().is_some_and(|dump| dump.is_awaited()) {
            self.end_dump();
        }
    }

    /// The queue of the running dump.
    pub(super) fn dump(&mut self) -> Option<&mut Replies> {
        self.exchanges.get_mut(&self.running_dump?)
    }

    fn end_dump(&mut self) {
        (self.running_dump, self.busy) = (None, true);
        self.wake_those_behind_the_dump();
    }

    fn wake_those_behind_the_dump(&mut self) {
        self.woken.extend(self.subscribers.iter_mut().filter_map(|(_, it)| it.waker.take()));
        self.wake_next_dump();
    }

    /// Only one can run. If its reader does not come, the timers of the others wake them.
    fn wake_next_dump(&mut self) {
        if let Some(sequence) = self.unsent_dumps.values().next() {
            self.woken.extend(self.exchanges.get_mut(sequence).and_then(|it| it.waker.take()));
        }
    }
}
