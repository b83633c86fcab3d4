//! Sources for blocked signals, fed by one signalfd for each priority.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use rustix::io::Errno;
use slab::Slab;

use crate::event::node::{Behaviour, Class, Header};
use crate::event::poller::Token;
use crate::event::reactor::Reactor;
use crate::event::{Limitable, Loop, Mode, Ordinary, Priority, Source};
use crate::sys::signal::{self as sys, Signal as Number, SignalFd, SignalInfo, SignalSet};

/// The kind of source that [`Loop::add_signal`] makes.
pub struct Signal {
    number: Number,
    delivery: Rc<Cell<Option<SignalInfo>>>,
    /// The source blocked the signal, so it unblocks it too.
    blocked_here: Cell<bool>,
}

impl Ordinary for Signal {}
impl Limitable for Signal {}

struct Receiver {
    slot: u32,
    delivery: Rc<Cell<Option<SignalInfo>>>,
}

struct Group {
    priority: Priority,
    signals: SignalSet,
    fd: SignalFd,
}

#[derive(Default)]
pub(in crate::event) struct SignalFds {
    receivers: RefCell<BTreeMap<Number, Receiver>>,
    groups: RefCell<Slab<Group>>,
    /// The floating sources of `set_signal_exit`.
    exit_sources: RefCell<Vec<Source<Signal>>>,
}

impl SignalFds {
    pub(in crate::event) fn mirror(&self, mirror: &mut dyn FnMut(BorrowedFd<'_>)) {
        self.groups.borrow().iter().for_each(|(_, group)| mirror(group.fd.as_fd()));
    }
}

impl Behaviour for Signal {
    fn name(&self) -> &'static str {
        "signal"
    }

    fn sync(&self, reactor: &Reactor, header: &Header) -> io::Result<()> {
        let receivers = &reactor.signals.receivers;
        if header.attached.get() {
            let receiver = Receiver { slot: header.id.slot, delivery: Rc::clone(&self.delivery) };
            receivers.borrow_mut().insert(self.number, receiver);
        } else {
            receivers.borrow_mut().remove(&self.number);
            self.release();
        }
        reactor.sync_signalfds()
    }

    fn release(&self) {
        if self.blocked_here.take()
            && let Err(error) = sys::set_blocked(self.number, false)
        {
            log::warn!("cannot unblock {}: {error}", self.number);
        }
    }
}

impl Reactor {
    /// Gives each priority a signalfd for exactly the signals that are wanted at it.
    pub(super) fn sync_signalfds(&self) -> io::Result<()> {
        let mut wanted = BTreeMap::<Priority, SignalSet>::new();
        let mut child_priority = Priority::NORMAL;
        for (&number, receiver) in &*self.signals.receivers.borrow() {
            let header = &self.node(receiver.slot).header;
            if header.is_active() {
                wanted.entry(header.priority.get()).or_default().insert(number);
            }
            if number == Number::CHLD {
                child_priority = header.priority.get();
            }
        }
        if self.children.needs_sigchld() {
            wanted.entry(child_priority).or_default().insert(Number::CHLD);
        }

        let mut groups = self.signals.groups.borrow_mut();
        for (&priority, &signals) in &wanted {
            match groups.iter_mut().find(|(_, group)| group.priority == priority) {
                Some((_, group)) if group.signals == signals => {}
                Some((_, group)) => {
                    group.fd.set_signals(signals)?;
                    group.signals = signals;
                }
                None => {
                    let fd = SignalFd::new(signals)?;
                    self.watch_shared(fd.as_fd(), Token::SignalFd(groups.vacant_key() as u32))?;
                    groups.insert(Group { priority, signals, fd });
                }
            }
        }
        groups.retain(|_, group| {
            let keep = wanted.contains_key(&group.priority);
            if !keep {
                self.unwatch_shared(group.fd.as_fd());
            }
            keep
        });
        Ok(())
    }

    /// Takes one signal, unless the last one taken from this signalfd still waits.
    pub(in crate::event) fn read_signalfd(&self, key: u32) -> io::Result<()> {
        let (groups, receivers) = (self.signals.groups.borrow(), self.signals.receivers.borrow());
        let Some(group) = groups.get(key as usize) else { return Ok(()) };
        if group.signals.contains(Number::CHLD) {
            self.children.request_scan();
        }
        let active = |number| {
            let receiver = receivers.get(&number)?;
            let node = self.node(receiver.slot);
            node.header.is_active().then_some((node, receiver))
        };
        if group.signals.iter().filter_map(active).any(|(node, _)| node.header.pending.get()) {
            return Ok(());
        }
        while let Some(info) = group.fd.read()? {
            // Children keep SIGCHLD in the set while its own source is off or limited.
            if let Some(receiver) = receivers.get(&info.signal()) {
                let header = &self.node(receiver.slot).header;
                if header.is_enabled() && !header.pending.get() {
                    receiver.delivery.set(Some(info));
                    self.mark_pending(header);
                    break;
                }
            }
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
        let taken = self.0.signals.receivers.borrow().contains_key(&number);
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
        let exit_sources = &self.0.signals.exit_sources;
        if on != exit_sources.borrow().is_empty() {
            return Ok(false);
        }
        let add = |signal| self.block_and_add_signal(signal, |it, _| it.event_loop()?.exit(0));
        let sources = if on { vec![add(Number::INT)?, add(Number::TERM)?] } else { Vec::new() };
        sources.iter().try_for_each(|source| source.set_floating(true))?;
        exit_sources.replace(sources).iter().try_for_each(|source| source.set_floating(false))?;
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
