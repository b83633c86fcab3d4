//! What a source is made of: a header that the loop understands, and a kind that it does not.

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::os::fd::BorrowedFd;
use std::panic::Location;
use std::rc::{Rc, Weak};

use super::limit::Limiter;
use super::poller::{SourceId, Token};
use super::reactor::Reactor;
use super::{Clock, Events, Mode, Priority};

pub(super) type Callback = dyn FnMut() -> io::Result<()>;
pub(super) type AnyNode = Node<dyn Behaviour>;

/// How the loop queues a source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// Pending from an event until its callback.
    Event,
    /// Pending for life.
    Defer,
    /// Pending after any other callback.
    Post,
    /// Runs when the loop exits.
    Exit,
    /// A run queue of the executor.
    Tasks,
    /// The run queue of sdev's own tasks. It goes first once it is pending, but the loop takes no
    /// extra looks on its account.
    Chores,
    /// Never queued: served as soon as the kernel reports it, so that nothing can starve it.
    Eager,
}

/// What differs between kinds of source.
pub(crate) trait Behaviour: 'static {
    fn name(&self) -> &'static str;

    /// Brings the kernel and the loop's tables in line with the header, after any change to it.
    /// On failure the caller undoes the change and calls this again.
    fn sync(&self, _: &Reactor, _: &Header) -> io::Result<()> {
        Ok(())
    }

    /// Runs in the next `prepare` after `Reactor::ask_before_wait`.
    fn before_wait(&self, _: &Reactor, _: &AnyNode) {}

    /// The kernel reported the source's descriptor. Tells whether there is an event in that.
    fn ready(&self, _: &Reactor, _: &Header, _: Events) -> io::Result<bool> {
        Ok(true)
    }

    /// Runs after the callback.
    fn finish(&self, _: &Reactor, _: &Header) {}

    /// Runs when the source is freed, before its callback is dropped.
    fn release(&self) {}

    /// Names the descriptor that the lookout must watch for this source, if there is one.
    fn mirror(&self, _: &Header, _: &mut dyn FnMut(BorrowedFd<'_>, Token, Events)) {}

    fn deadline(&self) -> Option<(Clock, u64)> {
        None
    }
}

pub(crate) struct Node<K: Behaviour + ?Sized> {
    pub(super) header: Header,
    pub(super) kind: K,
}

impl<K: Behaviour + ?Sized> Drop for Node<K> {
    fn drop(&mut self) {
        self.kind.release();
    }
}

/// Mode, priority, `pending` and `limited` decide which queues hold the source. They change only
/// through `Reactor`, which keeps the queues in step.
pub(crate) struct Header {
    pub(super) reactor: Weak<Reactor>,
    /// The reference that a source holds on its loop, unless it floats.
    pub(super) anchor: Cell<Option<Rc<Reactor>>>,
    pub(super) id: SourceId,
    /// Grows with each source that the loop makes.
    pub(super) serial: u64,
    pub(super) class: Class,
    pub(super) handles: Cell<usize>,
    pub(super) attached: Cell<bool>,
    pub(super) floating: Cell<bool>,
    pub(super) mode: Cell<Mode>,
    pub(super) pending: Cell<bool>,
    pub(super) limited: Cell<bool>,
    pub(super) exit_on_failure: Cell<bool>,
    pub(super) priority: Cell<Priority>,
    /// When it became pending or, if it is not pending, last ran; as a count of such moments.
    pub(super) stamp: Cell<u64>,
    pub(super) location: &'static Location<'static>,
    pub(super) extras: OnceCell<Box<Extras>>,
    /// Borrowed only to be called, and a loop never runs inside itself.
    pub(super) callback: RefCell<Box<Callback>>,
}

/// What most sources do without.
#[derive(Default)]
pub(super) struct Extras {
    pub(super) description: RefCell<Option<String>>,
    pub(super) prepare: RefCell<Option<Rc<RefCell<Callback>>>>,
    /// The iteration of the last call of `prepare`.
    pub(super) prepared: Cell<u64>,
    pub(super) limiter: Limiter,
}

impl Header {
    #[inline]
    pub(super) fn is_enabled(&self) -> bool {
        self.attached.get() && self.mode.get() != Mode::Off
    }

    #[inline]
    pub(super) fn is_active(&self) -> bool {
        self.is_enabled() && !self.limited.get()
    }

    pub(super) fn token(&self) -> Token {
        Token::Source(self.id)
    }

    pub(super) fn extras(&self) -> &Extras {
        self.extras.get_or_init(Box::default)
    }

    pub(super) fn description(&self) -> Option<String> {
        self.extras.get()?.description.borrow().clone()
    }
}
