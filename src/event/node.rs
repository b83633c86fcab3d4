//! A source as its loop holds it: a header that the loop understands, and a kind that it does not.
//!
//! A source knows its loop and the loop holds its sources, so this file and `reactor` import each
//! other. No other two here do.

use std::cell::{Cell, Ref, RefCell};
use std::cmp::Reverse;
use std::fmt::{self, Arguments};
use std::io;
use std::os::fd::BorrowedFd;
use std::rc::{Rc, Weak};

use log::Level;

use super::clock::Clock;
use super::flags::Events;
pub(crate) use super::header::Class;
use super::header::{Header, Headers};
use super::poller::SourceId;
use super::reactor::Reactor;
use super::table::Table;
use crate::report;
use crate::sorted_map::SortedMap;

pub(super) type AnyNode = Node<dyn Behaviour>;

/// What differs between kinds of source.
pub(crate) trait Behaviour: 'static {
    fn name(&self) -> &'static str;

    /// Brings the kernel and the loop's tables in line with the header, after any change to it.
    /// On failure the caller undoes the change and calls this again.
    fn sync(&self, _: &Reactor, _: &Header) -> io::Result<()> {
        Ok(())
    }

    /// Runs in the next `prepare` after `Scheduler::ask_before_wait`. It is for work that must wait
    /// until the program has finished setting the source up, such as subscribing to pressure.
    fn before_wait(&self, _: &Reactor, _: &AnyNode) {}

    /// The kernel reported the source's descriptor. Tells whether there is an event in that.
    fn ready(&self, _: &Reactor, _: &Header, _: Events) -> io::Result<bool> {
        Ok(true)
    }

    /// Runs after the callback.
    fn finish(&self, _: &Reactor, _: &Header) {}

    /// Runs when the source is freed, before its callback is dropped.
    fn release(&self) -> io::Result<()> {
        Ok(())
    }

    /// Lends the descriptor that the source has in the epoll, if it has one, with its events.
    fn with_descriptor(&self, _: &mut dyn FnMut(BorrowedFd<'_>, Events)) {}

    /// Whether the urgent poller may watch that descriptor too. Some files of the kernel show an
    /// event only to the first who polls them.
    fn allows_second_poller(&self) -> bool {
        true
    }

    fn deadline(&self) -> Option<(Clock, u64)> {
        None
    }
}

pub(crate) struct Node<K: Behaviour + ?Sized> {
    pub(super) header: Header,
    pub(super) reactor: Weak<Reactor>,
    /// The reference that a source holds on its loop, unless it floats.
    pub(super) strong_reactor: Cell<Option<Rc<Reactor>>>,
    pub(super) kind: K,
}

impl<K: Behaviour + ?Sized> Node<K> {
    /// Tells of something that has no caller to go to. `message` follows the source's name.
    #[cold]
    pub(super) fn report(&self, level: Level, message: Arguments<'_>) {
        report_unless_quiet(self.header.is_quiet.get(), level, format_args!("{self} {message}"));
    }
}

/// If `is_quiet`, only a logger hears of it: the C library prints nothing.
pub(super) fn report_unless_quiet(is_quiet: bool, level: Level, message: Arguments<'_>) {
    const TARGET: &str = "sdev::event";
    if is_quiet {
        report::try_log(level, TARGET, message);
    } else {
        report::tell(level, TARGET, message);
    }
}

impl<K: Behaviour + ?Sized> Drop for Node<K> {
    fn drop(&mut self) {
        if let Err(error) = self.kind.release() {
            self.report(Level::Warn, format_args!("cannot clean up: {error}"));
        }
    }
}

/// The description is quoted and escaped, so that it cannot forge a line of a log.
impl<K: Behaviour + ?Sized> fmt::Display for Node<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} source", self.kind.name())?;
        if let Some(description) = self.header.description() {
            write!(f, " {description:?}")?;
        }
        write!(f, " added at {}", self.header.location)
    }
}

const VACANT: &str = "a source leaves every queue before it leaves its slot";

/// The sources of a loop, by slot.
#[derive(Default)]
pub(super) struct Sources(RefCell<Table<Rc<AnyNode>>>);

impl Sources {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.borrow().len()
    }

    /// The slot that the next `insert` fills.
    pub(super) fn vacant_slot(&self) -> u32 {
        self.0.borrow().vacant_slot()
    }

    pub(super) fn insert(&self, node: Rc<AnyNode>) {
        self.0.borrow_mut().insert(node);
    }

    /// The caller holds the node, so no user's destructor runs here. See `Table::remove`.
    pub(super) fn remove(&self, node: &AnyNode) -> Option<usize> {
        self.0.borrow_mut().remove(node.header.id.slot)
    }

    #[inline]
    pub(super) fn get(&self, slot: u32) -> Rc<AnyNode> {
        Rc::clone(self.0.borrow().get(slot).expect(VACANT))
    }

    /// `None` if that source has gone, even if another has its slot now.
    #[inline]
    pub(super) fn find(&self, id: SourceId) -> Option<Rc<AnyNode>> {
        self.0.borrow().get(id.slot).filter(|node| node.header.id == id).cloned()
    }

    /// A copy, so that users' code may run while the caller goes through it.
    pub(super) fn select(&self, wanted: impl Fn(&Header) -> bool) -> Vec<Rc<AnyNode>> {
        self.0.borrow().values().filter(|node| wanted(&node.header)).cloned().collect()
    }

    /// For many quick questions in a row. No source can be added or removed meanwhile.
    #[inline]
    pub(super) fn by_slot(&self) -> Ref<'_, Table<Rc<AnyNode>>> {
        self.0.borrow()
    }

    /// Frees the sources of a loop that is being freed, newest first. They all float.
    pub(super) fn clear(&self) {
        let mut newest_first = SortedMap::new();
        for node in self.0.take().into_values() {
            node.header.attached.set(false);
            newest_first.insert(Reverse(node.header.serial), node);
        }
    }
}

impl Headers for Sources {
    #[inline]
    fn header(&self, slot: u32) -> Ref<'_, Header> {
        Ref::map(self.0.borrow(), |sources| &sources.get(slot).expect(VACANT).header)
    }
}
