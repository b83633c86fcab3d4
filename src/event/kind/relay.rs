//! The source behind a future's descriptor: the loop's half of a registration in `io`. It passes events
//! on as soon as the kernel reports them, so they take the priority of whichever task they wake.

use std::cell::Cell;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Weak};

use crate::event::header::{Class, Header};
use crate::event::node::Behaviour;
use crate::event::poller::Poller;
use crate::event::reactor::Reactor;
use crate::event::{Events, Loop, Mode, Source};

/// The descriptor's owner, which may live on any thread.
pub(crate) trait Subscriber: Send + Sync {
    fn on_events(&self, events: Events);

    /// Lends the descriptor, unless it has been released or must not be in a second epoll.
    fn with_fd(&self, visit: &mut dyn FnMut(BorrowedFd<'_>));

    /// This thread's loop stops serving the descriptor, although it is still open.
    fn on_loop_closed(&self);
}

pub(crate) struct Relay {
    subscriber: Arc<dyn Subscriber>,
    watched: Cell<Option<Events>>,
}

impl Behaviour for Relay {
    fn name(&self) -> &'static str {
        "async io"
    }

    fn ready(&self, reactor: &Reactor, _: &Header, events: Events) -> io::Result<bool> {
        reactor.progress.catch_panic(|| self.subscriber.on_events(events));
        Ok(false)
    }

    fn with_descriptor(&self, visit: &mut dyn FnMut(BorrowedFd<'_>, Events)) {
        if let Some(events) = self.watched.get() {
            self.subscriber.with_fd(&mut |fd| visit(fd, events));
        }
    }

    fn allows_second_poller(&self) -> bool {
        let mut is_lent = false;
        self.with_descriptor(&mut |_, _| is_lent = true);
        is_lent || self.watched.get().is_none()
    }
}

/// Takes the descriptor out of the loop from any thread, which dropping the source cannot: by the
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

impl Loop {
    /// The source watches nothing until `watch` is called.
    #[track_caller]
    pub(crate) fn add_relay(
        &self,
        subscriber: Arc<dyn Subscriber>,
    ) -> io::Result<(Source<Relay>, Unwatch)> {
        let relay = Relay { subscriber, watched: Cell::default() };
        let source = self.add(relay, Class::Eager, Mode::On, |_| Ok(()))?;
        Ok((source, Unwatch(Arc::downgrade(&self.0.registry.poller))))
    }
}

impl Source<Relay> {
    pub(crate) fn watch(&self, fd: BorrowedFd<'_>, events: Events) -> io::Result<()> {
        let watched = &self.kind().watched;
        self.reactor()?.watch(self.header(), fd, watched, Some(events | Events::EDGE))
    }

    pub(crate) fn abandon(self) {
        self.kind().subscriber.on_loop_closed();
    }
}
