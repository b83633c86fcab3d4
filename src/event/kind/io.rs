//! Sources that watch a descriptor.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::rc::Rc;

use rustix::fs::{FileType, Stat};
use rustix::io::Errno;

use crate::event::header::{Class, Header};
use crate::event::node::Behaviour;
use crate::event::poller::ONCE;
use crate::event::reactor::Reactor;
use crate::event::{Events, Limitable, Loop, Mode, Ordinary, Source};

/// The kind of source that [`Loop::add_io`] makes. See there for an example.
pub struct Io {
    fd: RefCell<Rc<dyn AsFd>>,
    events: Cell<Events>,
    /// What the kernel watches for at present.
    watched: Cell<Option<Events>>,
    ready: Cell<Events>,
}

impl Ordinary for Io {}
impl Limitable for Io {}

impl Io {
    /// `as_fd` is users' code, so it is called on a clone, outside the borrow.
    fn fd(&self) -> Rc<dyn AsFd> {
        Rc::clone(&self.fd.borrow())
    }

    fn wanted(header: &Header, events: Events) -> Option<Events> {
        let once = if header.mode.get() == Mode::Oneshot { ONCE } else { Events::empty() };
        header.is_active().then_some(events | once)
    }
}

impl Behaviour for Io {
    fn name(&self) -> &'static str {
        "io"
    }

    fn sync(&self, reactor: &Reactor, header: &Header) -> io::Result<()> {
        let wanted = Self::wanted(header, self.events.get());
        reactor.watch(header, self.fd().as_fd(), &self.watched, wanted)
    }

    fn ready(&self, _: &Reactor, header: &Header, events: Events) -> io::Result<bool> {
        self.ready.set(if header.pending.get() { self.ready.get() | events } else { events });
        Ok(true)
    }

    fn with_descriptor(&self, visit: &mut dyn FnMut(BorrowedFd<'_>, Events)) {
        if let Some(events) = self.watched.get() {
            visit(self.fd().as_fd(), events);
        }
    }

    /// The regular files that can be polled, such as `/proc/self/mountinfo`, are the kernel's.
    fn allows_second_poller(&self) -> bool {
        let is_regular = |stat: Stat| FileType::from_raw_mode(stat.st_mode).is_file();
        self.watched.get().is_none() || !rustix::fs::fstat(self.fd()).is_ok_and(is_regular)
    }
}

fn check_known(events: Events) -> io::Result<()> {
    if events.unknown_bits() == 0 { Ok(()) } else { Err(Errno::INVAL.into()) }
}

impl Loop {
    /// Calls back while `fd` is ready for any of `events`. The source starts [`On`](Mode::On).
    ///
    /// The source holds `fd` until it is freed. To use the descriptor in the callback as well,
    /// give each of them an [`Rc`] of it.
    ///
    /// ```
    /// use sdev::event::{Events, Loop};
    /// use std::io::{Read, Write};
    /// use std::rc::Rc;
    ///
    /// let (reader, mut writer) = std::io::pipe()?;
    /// let reader = Rc::new(reader);
    /// let event_loop = Loop::new()?;
    /// let _source = event_loop.add_io(reader.clone(), Events::IN, move |source, _| {
    ///     let length = (&*reader).read(&mut [0; 64])?;
    ///     source.event_loop()?.exit(length as i32)
    /// })?;
    /// writer.write_all(b"hello")?;
    /// assert_eq!(event_loop.run_to_exit()?, 5);
    /// # std::io::Result::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// `EPERM` for a regular file, `EEXIST` if a source that is on has the descriptor already, and
    /// `EINVAL` for unknown events.
    #[doc(alias = "sd_event_add_io")]
    #[track_caller]
    pub fn add_io(
        &self,
        fd: impl AsFd + 'static,
        events: Events,
        callback: impl FnMut(&Source<Io>, Events) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Io>> {
        self.add_io_of(Class::Event, Rc::new(fd), events, callback)
    }

    /// For housekeeping: the callback runs as soon as the kernel reports, whatever is pending.
    #[track_caller]
    pub(crate) fn add_eager_io(
        &self,
        fd: impl AsFd + 'static,
        events: Events,
        callback: impl FnMut(&Source<Io>, Events) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Io>> {
        self.add_io_of(Class::Eager, Rc::new(fd), events, callback)
    }

    #[track_caller]
    fn add_io_of(
        &self,
        class: Class,
        fd: Rc<dyn AsFd>,
        events: Events,
        mut callback: impl FnMut(&Source<Io>, Events) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Io>> {
        check_known(events)?;
        let io = Io {
            fd: RefCell::new(fd),
            events: Cell::new(events),
            watched: Cell::default(),
            ready: Cell::default(),
        };
        self.add(io, class, Mode::On, move |source| callback(source, source.kind().ready.get()))
    }
}

impl Source<Io> {
    /// The descriptor.
    #[doc(alias = "sd_event_source_get_io_fd")]
    pub fn fd(&self) -> Rc<dyn AsFd> {
        self.kind().fd()
    }

    /// Watches another descriptor, and drops the old one. A pending event stays pending.
    ///
    /// # Errors
    ///
    /// As [`Loop::add_io`]. The source is then unchanged.
    #[doc(alias = "sd_event_source_set_io_fd")]
    pub fn set_fd(&self, fd: impl AsFd + 'static) -> io::Result<()> {
        let (reactor, io) = (self.reactor()?, self.kind());
        let old = io.fd();
        if fd.as_fd().as_raw_fd() != old.as_fd().as_raw_fd() {
            let watched = Cell::new(None);
            reactor.watch(self.header(), fd.as_fd(), &watched, io.watched.get())?;
            reactor.watch(self.header(), old.as_fd(), &io.watched, None)?;
            io.watched.set(watched.get());
        }
        io.fd.replace(Rc::new(fd));
        Ok(())
    }

    /// What the descriptor is watched for.
    #[doc(alias = "sd_event_source_get_io_events")]
    pub fn events(&self) -> Events {
        self.kind().events.get()
    }

    /// Watches for other events, and discards a pending one. With [`Events::EDGE`], a descriptor
    /// that is still ready is reported again.
    ///
    /// # Errors
    ///
    /// `EINVAL` for unknown events.
    #[doc(alias = "sd_event_source_set_io_events")]
    pub fn set_events(&self, events: Events) -> io::Result<()> {
        check_known(events)?;
        let (reactor, header, io) = (self.open_reactor()?, self.header(), self.kind());
        if events == io.events.get() && !events.contains(Events::EDGE) {
            return Ok(());
        }
        if let wanted @ Some(_) = Io::wanted(header, events) {
            reactor.registry.update(header, io.fd().as_fd(), &io.watched, wanted)?;
        }
        io.events.set(events);
        reactor.scheduler.clear_pending(header);
        Ok(())
    }

    /// What the descriptor is ready for, while that waits for the callback.
    #[doc(alias = "sd_event_source_get_io_revents")]
    pub fn pending_events(&self) -> Option<Events> {
        self.is_pending().then(|| self.kind().ready.get())
    }
}
