//! What has been read for one request or one subscriber, and is not taken yet.

use std::collections::VecDeque;
use std::mem;
use std::task::Waker;

use netlink_packet_core::{NLM_F_DUMP_INTR, NLMSG_DONE, NLMSG_ERROR};

use super::wire::{BadLength, Frame};
use super::{Error, Group};

/// With this many bytes unread, a dump makes subscribers and other dumps wait for its reader.
const BACK_PRESSURE: usize = 256 << 10;
pub(super) const REPLIES_BOUND: usize = 64 << 20;
pub(super) const NOTIFICATIONS_BOUND: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Replies {
    /// The request and its turn, until it has been sent.
    pub(super) unsent: Option<(u64, Vec<u8>)>,
    parts: VecDeque<Frame>,
    bytes: usize,
    interrupted: bool,
    ended: bool,
    failure: Option<Error>,
    /// Counts the parts that the reader has taken.
    taken: u64,
    /// The reader has kept others waiting, and has taken nothing since.
    pub(super) stalled: bool,
    pub(super) waker: Option<Waker>,
}

pub(super) enum Reply {
    Part(Frame),
    End(Result<(), Error>),
}

pub(super) fn is_last(frame: &Frame) -> bool {
    matches!(frame.header.message_type, NLMSG_ERROR | NLMSG_DONE)
}

impl Replies {
    /// Whether anything more is expected from the kernel.
    pub(super) fn is_awaited(&self) -> bool {
        self.unsent.is_none() && !self.ended
    }

    pub(super) fn put(&mut self, frame: Frame) {
        self.interrupted |= frame.header.flags & NLM_F_DUMP_INTR != 0;
        if is_last(&frame) {
            let interruption = self.interrupted.then_some(Error::DumpInterrupted);
            (self.ended, self.failure) = (true, frame.verdict().err().or(interruption));
        } else if self.bytes + frame.length() > REPLIES_BOUND {
            (self.parts, self.bytes) = Default::default();
            self.fail(Error::DumpOverflowed);
        } else {
            self.bytes += frame.length();
            self.parts.push_back(frame);
        }
    }

    pub(super) fn fail(&mut self, error: Error) {
        (self.ended, self.failure) = (true, Some(error));
    }

    pub(super) fn take(&mut self) -> Option<Reply> {
        let Some(frame) = self.parts.pop_front() else {
            return self.ended.then(|| Reply::End(self.failure.take().map_or(Ok(()), Err)));
        };
        self.bytes -= frame.length();
        self.taken += 1;
        self.stalled = false;
        Some(Reply::Part(frame))
    }

    /// How far the reader has come, if others should wait for it.
    pub(super) fn back_pressure(&self) -> Option<u64> {
        (self.bytes >= BACK_PRESSURE && !self.stalled).then_some(self.taken)
    }
}

/// Whatever precedes a loss is dropped with it. A reader that dumps afresh on hearing of the loss
/// would otherwise apply old changes on top of the new state.
#[derive(Default)]
pub(super) struct Notifications {
    pub(super) groups: Vec<Group>,
    queue: VecDeque<(Group, Result<Frame, BadLength>)>,
    bytes: usize,
    lost: bool,
    /// A gap follows what is in the socket, so that is dropped until the socket is empty.
    pub(super) skipping: bool,
    pub(super) waker: Option<Waker>,
}

fn length(item: &Result<Frame, BadLength>) -> usize {
    item.as_ref().map_or(size_of_val(item), Frame::length)
}

impl Notifications {
    pub(super) fn new(groups: Vec<Group>, skipping: bool) -> Self {
        Self { groups, skipping, ..Self::default() }
    }

    pub(super) fn put(&mut self, group: Group, item: Result<Frame, BadLength>) {
        if self.bytes + length(&item) > NOTIFICATIONS_BOUND {
            self.report_loss();
        }
        self.bytes += length(&item);
        self.queue.push_back((group, item));
    }

    pub(super) fn report_loss(&mut self) {
        (self.queue, self.bytes, self.lost) = (VecDeque::new(), 0, true);
    }

    pub(super) fn take(&mut self) -> Option<Result<(Group, Frame), Error>> {
        if mem::take(&mut self.lost) {
            return Some(Err(Error::EventsLost));
        }
        let (group, item) = self.queue.pop_front()?;
        self.bytes -= length(&item);
        Some(item.map(|frame| (group, frame)).map_err(Error::from))
    }
}
