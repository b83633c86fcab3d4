//! Sources for blocked signals.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use rustix::io::Errno;

use crate::event::header::{Class, Header};
use crate::event::node::Behaviour;
use crate::event::reactor::Reactor;
use crate::event::shared::signalfd::Receiver;
use crate::event::{Limitable, Loop, Mode, Ordinary, Source};
use crate::sys::signal::{self as sys, Signal as Number, SignalInfo};

/// The kind of source that [`Loop::add_signal`] makes. [`Loop::block_and_add_signal`] has an example.
pub struct Signal {
    number: Number,
    delivery: Rc<Cell<Option<SignalInfo>>>,
    /// The source blocked the signal, so it unblocks it too.
    blocked_here: Cell<bool>,
}

impl Ordinary for Signal {}
impl Limitable for Signal {}

impl Behaviour for Signal {
    fn name(&self) -> &'static str {
        "signal"
    }

    fn sync(&self, reactor: &Reactor, header: &Header) -> io::Result<()> {
        let receiver = Receiver { slot: header.id.slot, delivery: Rc::clone(&self.delivery) };
        reactor.signalfds.set_receiver(self.number, header.attached.get().then_some(receiver));
        let released = if header.attached.get() { Ok(()) } else { self.release() };
        reactor.sync_signalfds().and(released)
    }

    fn release(&self) -> io::Result<()> {
        if self.blocked_here.take() {
            sys::set_blocked(self.number, false)?;
        }
        Ok(())
    }
}

impl Loop {
    /// Calls back for each delivery of a signal that is blocked. The source starts
    /// [`On`](Mode::On); while it is off, the signal waits in the kernel.
    ///
    /// The signal must be blocked in every thread, and children inherit that. Async programs
    /// should prefer [`Signals`](crate::signal::Signals), which has neither drawback.
    ///
    /// # Errors
    ///
    /// `EBUSY` if this thread has not blocked the signal, or the loop has a source for it already.
    #[doc(alias = "sd_event_add_signal")]
    #[track_caller]
    pub fn add_signal(
        &self,
        signal: Number,
        callback: impl FnMut(&Source<Signal>, &SignalInfo) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Signal>> {
        self.add_signal_source(signal, false, callback)
    }

    /// [`add_signal`](Self::add_signal) that blocks the signal in this thread if need be, until
    /// the source is freed.
    ///
    /// ```
    /// use sdev::event::Loop;
    /// use sdev::signal::Signal;
    ///
    /// let event_loop = Loop::new()?;
    /// let _source = event_loop.block_and_add_signal(Signal::HUP, |source, info| {
    ///     source.event_loop()?.exit(info.signal().number())
    /// })?;
    /// # unsafe { libc::raise(libc::SIGHUP) };
    /// assert_eq!(event_loop.run_to_exit()?, 1);
    /// # std::io::Result::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// `EBUSY` if the loop has a source for the signal already.
    #[doc(alias = "SD_EVENT_SIGNAL_PROCMASK")]
    #[track_caller]
    pub fn block_and_add_signal(
        &self,
        signal: Number,
        callback: impl FnMut(&Source<Signal>, &SignalInfo) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Signal>> {
        self.add_signal_source(signal, true, callback)
    }

    #[track_caller]
    fn add_signal_source(
        &self,
        number: Number,
        block: bool,
        mut callback: impl FnMut(&Source<Signal>, &SignalInfo) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Signal>> {
        self.0.check_open()?;
        let taken = self.0.signalfds.has_receiver(number);
        if taken || !(block || sys::is_blocked(number)?) {
            return Err(Errno::BUSY.into());
        }
        let blocked_here = Cell::new(block && !sys::set_blocked(number, true)?);
        let signal = Signal { number, delivery: Rc::default(), blocked_here };
        let source = self.add(signal, Class::Event, Mode::On, move |source| {
            source.kind().delivery.get().map_or(Ok(()), |info| callback(source, &info))
        })?;
        source.set_description(Some(&number.to_string()));
        Ok(source)
    }

    /// Makes `INT` and `TERM` exit the loop with code 0, or stops that. Tells whether this changed
    /// anything. The signals are blocked in this thread meanwhile.
    ///
    /// # Errors
    ///
    /// `EBUSY` if the loop has a source for either signal already.
    #[doc(alias = "sd_event_set_signal_exit")]
    pub fn set_signal_exit(&self, on: bool) -> io::Result<bool> {
        self.0.check_open()?;
        let exit_sources = &self.0.signalfds.exit_sources;
        if on == exit_sources.get().is_some() {
            return Ok(false);
        }
        if let Some(ids) = exit_sources.take() {
            let nodes = ids.into_iter().filter_map(|id| self.0.sources.find(id));
            nodes.for_each(|node| self.0.detach(&node));
            return Ok(true);
        }
        let add = |signal| self.block_and_add_signal(signal, |it, _| it.event_loop()?.exit(0));
        exit_sources.set(Some([add(Number::INT)?, add(Number::TERM)?].map(|source| {
            let id = source.header().id;
            source.header().is_quiet.set(self.0.usage.is_quiet.get());
            source.detach();
            id
        })));
        Ok(true)
    }
}

impl Source<Signal> {
    /// The signal.
    #[doc(alias = "sd_event_source_get_signal")]
    pub fn signal(&self) -> Number {
        self.kind().number
    }
}
