//! Sources that hear of memory, CPU or I/O pressure.

mod subscription;

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use log::Level;
use rustix::io::Errno;
pub(crate) use subscription::Subscription;
pub use subscription::{Resource, Stall};

use crate::event::header::{Class, Header};
use crate::event::node::{AnyNode, Behaviour};
use crate::event::reactor::Reactor;
use crate::event::{Events, Limitable, Loop, Mode, Ordinary, Source};

/// The kind of source that [`Loop::add_pressure`] makes. See there for an example.
pub struct Pressure {
    resource: Resource,
    subscription: RefCell<Subscription>,
    watched: Cell<Option<Events>>,
    /// The epoll has reported the descriptor since it was added there.
    has_reported: Cell<bool>,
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
        if wanted != self.watched.get() {
            self.has_reported.set(false);
        }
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
        let is_first_report = !self.has_reported.replace(true);
        let events = self.subscription.borrow().interpret(events, is_first_report);
        self.ready.set(if header.pending.get() { self.ready.get() | events } else { events });
        Ok(self.ready.get() != Events::empty())
    }

    fn with_descriptor(&self, visit: &mut dyn FnMut(BorrowedFd<'_>, Events)) {
        if let Some(events) = self.watched.get() {
            visit(self.subscription.borrow().as_fd(), events);
        }
    }
}

impl Loop {
    /// Calls back when this service is held up for lack of `resource`: by default, for 200 ms in
    /// any 2 s. The source starts [`On`](Mode::On).
    ///
    /// The service manager can name what to watch in `MEMORY_PRESSURE_WATCH` and what to write
    /// there in `MEMORY_PRESSURE_WRITE`, and likewise with `CPU_` and `IO_`. Otherwise it is the
    /// process's control group, or else the whole machine if the group's file is missing or closed
    /// to it.
    ///
    /// ```no_run
    /// use sdev::event::{Loop, Resource};
    ///
    /// let mut cache = vec![0u8; 1 << 20];
    /// let event_loop = Loop::new()?;
    /// let _source = event_loop.add_pressure(Resource::Memory, move |_| {
    ///     cache.clear();
    ///     cache.shrink_to_fit();
    ///     Ok(())
    /// })?;
    /// event_loop.run_to_exit()?;
    /// # std::io::Result::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// `EHOSTDOWN` if the manager has turned this off, `EOPNOTSUPP` if the kernel has no pressure
    /// information or its files are mounted read-only, `EBADMSG` or `EINVAL` for a malformed
    /// variable, and `ENOTTY`, `EISDIR` or `EBADF` if it names the wrong kind of file.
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
        let subscription = Subscription::open(resource).map_err(|error| match error.kind() {
            io::ErrorKind::ReadOnlyFilesystem => Errno::OPNOTSUPP.into(),
            _ => error,
        })?;
        let pressure = Pressure {
            resource,
            subscription: RefCell::new(subscription),
            watched: Cell::default(),
            has_reported: Cell::default(),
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
