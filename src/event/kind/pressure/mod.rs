//! Sources that hear of memory, CPU or I/O pressure.

mod subscription;

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use log::Level;
pub(crate) use subscription::Subscription;
pub use subscription::{Resource, Stall};

use crate::event::header::{Class, Header};
use crate::event::node::{AnyNode, Behaviour};
use crate::event::poller::Token;
use crate::event::reactor::Reactor;
use crate::event::{Events, Limitable, Loop, Mode, Ordinary, Source};

/// The kind of source that [`Loop::add_pressure`] makes.
pub struct Pressure {
    resource: Resource,
    subscription: RefCell<Subscription>,
    watched: Cell<Option<Events>>,
    ready: Cell<Events>,
}

impl Ordinary for Pressure {}
impl Limitable for Pressure {}

impl Behaviour for Pressure {
    fn name(&self) -> &'static str {
        match self.resource {
            Resource::Memory => "memory pressure",
            Resource::Cpu => "CPU pressure",
            Resource::Io => "I/O pressure",
        }
    }

    fn sync(&self, reactor: &Reactor, header: &Header) -> io::Result<()> {
        let subscription = self.subscription.borrow();
        if header.is_active() && !subscription.is_sent() {
            reactor.scheduler.ask_before_wait(header);
        }
        let wanted = subscription.interest().filter(|_| header.is_active());
        reactor.watch(header, subscription.as_fd(), &self.watched, wanted)
    }

    fn before_wait(&self, reactor: &Reactor, node: &AnyNode) {
        if node.header.is_active() {
            let sent = self.subscription.borrow_mut().send();
            if let Err(error) = sent.and_then(|()| self.sync(reactor, &node.header)) {
                node.report(
                    Level::Warn,
                    format_args!("cannot subscribe and is turned off: {error}"),
                );
                reactor.turn_off(node);
            }
        }
    }

    fn ready(&self, _: &Reactor, header: &Header, events: Events) -> io::Result<bool> {
        let before = if header.pending.get() { self.ready.get() } else { Events::empty() };
        self.ready.set(before | (events - Events::OUT));
        Ok(self.ready.get() != Events::empty())
    }

    /// Polling a pressure file uses up its event, so the urgent poller must pass it on.
    fn with_descriptor(
        &self,
        header: &Header,
        visit: &mut dyn FnMut(BorrowedFd<'_>, Token, Events),
    ) {
        if let Some(events) = self.watched.get() {
            visit(self.subscription.borrow().as_fd(), header.token(), events);
        }
    }
}

impl Loop {
    /// Calls back when this service is held up for lack of `resource`: by default, for 200 ms in
    /// any 2 s. The source starts [`On`](Mode::On).
    ///
    /// The service manager can name what to watch in `MEMORY_PRESSURE_WATCH` and what to write
    /// there in `MEMORY_PRESSURE_WRITE`, and likewise with `CPU_` and `IO_`. Otherwise it is the
    /// process's control group, or else the whole machine. The kernel's pressure files forget an
    /// event once they are polled, so a foreign loop that waits on this one uses their events up.
    ///
    /// # Errors
    ///
    /// `EHOSTDOWN` if the manager has turned this off, `EOPNOTSUPP` if the kernel has no pressure
    /// information, `EBADMSG` or `EINVAL` for a malformed variable, and `ENOTTY`, `EISDIR` or
    /// `EBADF` if it names the wrong kind of file.
    #[doc(alias = "sd_event_add_memory_pressure")]
    #[doc(alias = "sd_event_add_cpu_pressure")]
    #[doc(alias = "sd_event_add_io_pressure")]
    #[track_caller]
    pub fn add_pressure(
        &self,
        resource: Resource,
        mut callback: impl FnMut(&Source<Pressure>) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Pressure>> {
        self.0.check_open()?;
        let pressure = Pressure {
            resource,
            subscription: RefCell::new(Subscription::open(resource)?),
            watched: Cell::default(),
            ready: Cell::default(),
        };
        self.add(pressure, Class::Event, Mode::On, move |source| {
            let pressure = source.kind();
            pressure.subscription.borrow().acknowledge(pressure.ready.get())?;
            callback(source)
        })
    }
}

impl Source<Pressure> {
    /// The resource.
    pub fn resource(&self) -> Resource {
        self.kind().resource
    }

    /// Chooses which stalls count, and tells whether that is a change.
    ///
    /// # Errors
    ///
    /// `EBUSY` if the service manager has chosen, or the loop has run since the source was added.
    #[doc(alias = "sd_event_source_set_memory_pressure_type")]
    pub fn set_stall(&self, stall: Stall) -> io::Result<bool> {
        self.reactor()?;
        self.kind().subscription.borrow_mut().set_stall(stall)
    }

    /// Asks to hear of stalls that add up to `threshold` in any `window`, and tells whether that
    /// is a change. Without privileges, the kernel wants a window that is a multiple of 2 s.
    ///
    /// # Errors
    ///
    /// `ERANGE` if either is zero or endless, `EINVAL` if the threshold exceeds the window, and
    /// `EBUSY` as [`set_stall`](Self::set_stall).
    #[doc(alias = "sd_event_source_set_memory_pressure_period")]
    pub fn set_period(&self, threshold: Duration, window: Duration) -> io::Result<bool> {
        self.reactor()?;
        self.kind().subscription.borrow_mut().set_period(threshold, window)
    }
}
