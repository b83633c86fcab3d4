//! What ties a thread's tasks, timers and sockets to its default loop.

use std::cell::Cell;
use std::io;

use super::id::ExecutorId;
use super::inbox::Inbox;
use crate::event::{Clock, Exit, Io, Loop, Source};
use crate::wheel::Key;

/// `lifecycle` starts and closes it, and a `KeepAlive` keeps it open.
pub(crate) struct Executor {
    pub(crate) id: ExecutorId,
    /// How many `KeepAlive`s there are.
    pub(super) keep_alives: Cell<usize>,
    pub(super) is_closing: Cell<bool>,
    /// How many requests to exit have been withdrawn, since their run had ended.
    pub(crate) withdrawn_exits: Cell<u64>,
    pub(super) inbox: Inbox,
    pub(super) tidy_timer: Cell<Option<Key>>,
    /// One reads the inbox, and the other closes the executor when the loop exits.
    pub(super) sources: Cell<Option<(Source<Io>, Source<Exit>)>>,
    pub(crate) event_loop: Loop,
}

impl Executor {
    pub(super) fn new() -> io::Result<Self> {
        let event_loop = Loop::thread_default_unasked()?;
        // Made now, so that timers work when descriptors have run out.
        event_loop.open_clock(Clock::Monotonic)?;
        event_loop.start_accounting();
        let inbox = Inbox::open()?;
        Ok(Self {
            id: inbox.id,
            keep_alives: Cell::default(),
            is_closing: Cell::default(),
            withdrawn_exits: Cell::default(),
            inbox,
            tidy_timer: Cell::default(),
            sources: Cell::default(),
            event_loop,
        })
    }

    /// Frees what other threads have given back, in case this one never runs its loop.
    #[inline]
    pub(crate) fn do_housekeeping_unless_running(&self) {
        if !self.event_loop.is_stepping() {
            self.do_housekeeping();
        }
    }

    pub(super) fn do_housekeeping(&self) {
        self.inbox.receive_housekeeping().into_iter().for_each(|message| message());
    }

    /// Makes the loop's descriptor readable, if a foreign loop waits on it and would miss new work.
    #[inline]
    pub(crate) fn alert_outer_loop(&self) {
        if self.event_loop.is_awaited_outside() {
            self.inbox.notify();
        }
    }
}
