//! The descriptors of futures: the loop's half of a registration in `io`.
//!
//! A *relay* passes events on as soon as the kernel reports them, so they take the priority of
//! whichever task they wake. It is never queued and has no callback, and so takes a fifth of the
//! memory of a source.

use std::cell::RefCell;
use std::fmt;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::panic::Location;
use std::sync::{Arc, Weak};

use super::flags::Events;
use super::poller::{Poller, SourceId, Token};
use super::priority::Priority;
use super::registry::Registry;
use super::table::Table;

/// The descriptor's owner, which may live on any thread.
pub(crate) trait Subscriber: Send + Sync {
    fn on_events(&self, events: Events);

    /// Lends the descriptor, unless it has been released.
    fn with_fd(&self, visit: &mut dyn FnMut(BorrowedFd<'_>));

    /// This thread's loop stops serving the descriptor, although it is still open.
    fn on_loop_closed(&self);
}

#[derive(Clone)]
pub(crate) struct Relay {
    pub(crate) subscriber: Arc<dyn Subscriber>,
    pub(crate) events: Events,
    pub(crate) location: &'static Location<'static>,
    pub(crate) description: Option<&'static str>,
}

impl Relay {
    /// Lends the descriptor with what it is watched for. Tells whether there is one.
    pub(super) fn with_descriptor(&self, visit: &mut dyn FnMut(BorrowedFd<'_>, Events)) -> bool {
        let mut is_lent = false;
        self.subscriber.with_fd(&mut |fd| {
            is_lent = true;
            visit(fd, self.events | Events::EDGE);
        });
        is_lent
    }
}

/// Its row in a dump, where it counts as a source.
impl fmt::Display for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("async io source")?;
        if let Some(description) = self.description {
            write!(f, " {description:?}")?;
        }
        write!(f, " added at {}", self.location)?;
        let mut written = Ok(());
        self.with_descriptor(&mut |fd, _| written = write!(f, ", descriptor {}", fd.as_raw_fd()));
        written
    }
}

/// Takes the descriptor out of the loop from any thread, which removing the relay cannot: by the
/// time the loop's thread hears of a drop, the number may belong to another file.
#[derive(Debug)]
pub(crate) struct Unwatch(Weak<Poller>);

impl Unwatch {
    pub(crate) fn unwatch(&self, fd: BorrowedFd<'_>) {
        if let Some(poller) = self.0.upgrade() {
            poller.remove(fd);
        }
    }
}

#[derive(Default)]
pub(super) struct Relays(RefCell<Table<(SourceId, Relay)>>);

impl Relays {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.borrow().len()
    }

    /// Gives the relay's slot.
    pub(super) fn add(
        &self,
        registry: &Registry,
        serial: u64,
        fd: BorrowedFd<'_>,
        relay: Relay,
    ) -> io::Result<(u32, Unwatch)> {
        let id = SourceId::new(self.0.borrow().vacant_slot(), serial);
        registry.urgent.discard_if_it_covers(Priority::FIRST);
        registry.poller.add(fd, Token::Relay(id), relay.events | Events::EDGE)?;
        self.0.borrow_mut().insert((id, relay));
        Ok((id.slot, Unwatch(Arc::downgrade(&registry.poller))))
    }

    pub(super) fn set_events(
        &self,
        registry: &Registry,
        slot: u32,
        fd: BorrowedFd<'_>,
        events: Events,
    ) -> io::Result<()> {
        let mut relays = self.0.borrow_mut();
        let (id, relay) = relays.get_mut(slot).expect("the relay has not been removed");
        registry.urgent.discard_if_it_covers(Priority::FIRST);
        registry.poller.modify(fd, Token::Relay(*id), events | Events::EDGE)?;
        relay.events = events;
        Ok(())
    }

    /// The descriptor is closed or unwatched by now. Tells whether this gave memory back.
    pub(super) fn remove(&self, slot: u32) -> bool {
        // No user's destructor runs here: the registration lives on, or has taken its wakers out.
        self.0.borrow_mut().remove(slot).is_some()
    }

    /// `None` if that relay has gone, even if another has its slot now.
    #[inline]
    pub(super) fn subscriber(&self, id: SourceId) -> Option<Arc<dyn Subscriber>> {
        let relays = self.0.borrow();
        let (_, relay) = relays.get(id.slot).filter(|(known, _)| *known == id)?;
        Some(Arc::clone(&relay.subscriber))
    }

    /// A copy, so that users' code may run while the caller goes through it.
    pub(super) fn all(&self) -> Vec<Relay> {
        self.0.borrow().values().map(|(_, relay)| relay.clone()).collect()
    }

    pub(super) fn clear(&self) {
        self.0.take();
    }
}
