//! Descriptors that wake a future: what `io` may do with a loop's relays.

use std::io;
use std::os::fd::BorrowedFd;

use super::event_loop::Loop;
use super::flags::Events;
use super::relays::{Relay, Unwatch};

impl Loop {
    /// Watches `fd` for edges, and gives the relay's key.
    pub(crate) fn add_relay(&self, fd: BorrowedFd<'_>, relay: Relay) -> io::Result<(u32, Unwatch)> {
        let reactor = &self.0;
        reactor.check_open()?;
        reactor.relays.add(&reactor.registry, reactor.scheduler.next_stamp(), fd, relay)
    }

    pub(crate) fn set_relay_events(
        &self,
        key: u32,
        fd: BorrowedFd<'_>,
        events: Events,
    ) -> io::Result<()> {
        self.0.check_process()?;
        self.0.relays.set_events(&self.0.registry, key, fd, events)
    }

    pub(crate) fn remove_relay(&self, key: u32) {
        if self.0.relays.remove(key) {
            self.0.last_poll.batch.take();
        }
    }

    #[inline]
    pub(crate) fn has_relays(&self) -> bool {
        self.0.relays.len() != 0
    }

    /// Stops serving every descriptor, and tells its owner.
    pub(crate) fn abandon_relays(&self) {
        self.0.relays.all().into_iter().for_each(|relay| relay.subscriber.on_loop_closed());
        self.0.relays.clear();
    }
}
