//! One signalfd for each priority, shared by its signal sources.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use slab::Slab;

use super::children::Children;
use crate::event::header::Headers;
use crate::event::poller::{SourceId, Token};
use crate::event::priority::Priority;
use crate::event::registry::Registry;
use crate::event::scheduler::Scheduler;
use crate::sorted_map::SortedMap;
use crate::sys::signal::{Signal, SignalFd, SignalInfo, SignalSet};

/// The source for a signal.
pub(in crate::event) struct Receiver {
    pub(in crate::event) slot: u32,
    /// Where its callback finds the signal that made it pending.
    pub(in crate::event) delivery: Rc<Cell<Option<SignalInfo>>>,
}

struct Group {
    priority: Priority,
    signals: SignalSet,
    fd: SignalFd,
}

#[derive(Default)]
pub(in crate::event) struct SignalFds {
    receivers: RefCell<SortedMap<Signal, Receiver>>,
    groups: RefCell<Slab<Group>>,
    /// The floating sources of `Loop::set_signal_exit`.
    pub(in crate::event) exit_sources: Cell<Option<[SourceId; 2]>>,
}

impl SignalFds {
    pub(in crate::event) fn has_receiver(&self, signal: Signal) -> bool {
        self.receivers.borrow().contains_key(&signal)
    }

    /// Takes effect in the next `sync`.
    pub(in crate::event) fn set_receiver(&self, signal: Signal, receiver: Option<Receiver>) {
        match receiver {
            Some(receiver) => self.receivers.borrow_mut().insert(signal, receiver),
            None => self.receivers.borrow_mut().remove(&signal),
        };
    }

    pub(in crate::event) fn for_each(&self, mut visit: impl FnMut(BorrowedFd<'_>)) {
        self.groups.borrow().iter().for_each(|(_, group)| visit(group.fd.as_fd()));
    }

    /// Gives each priority a signalfd for exactly the signals that are wanted at it.
    pub(in crate::event) fn sync(
        &self,
        sources: &impl Headers,
        registry: &Registry,
        children: &Children,
    ) -> io::Result<()> {
        let mut wanted = SortedMap::<Priority, SignalSet>::new();
        let mut child_priority = Priority::NORMAL;
        for &(signal, ref receiver) in self.receivers.borrow().iter() {
            let header = sources.header(receiver.slot);
            if header.is_active() {
                wanted.get_or_default(header.priority.get()).insert(signal);
            }
            if signal == Signal::CHLD {
                child_priority = header.priority.get();
            }
        }
        if children.needs_sigchld() {
            wanted.get_or_default(child_priority).insert(Signal::CHLD);
        }

        let mut groups = self.groups.borrow_mut();
        for &(priority, signals) in wanted.iter() {
            match groups.iter_mut().find(|(_, group)| group.priority == priority) {
                Some((_, group)) if group.signals == signals => {}
                Some((_, group)) => {
                    group.fd.set_signals(signals)?;
                    group.signals = signals;
                }
                None => {
                    let fd = SignalFd::new(signals)?;
                    registry.add_shared(fd.as_fd(), Token::SignalFd(groups.vacant_key() as u32))?;
                    groups.insert(Group { priority, signals, fd });
                }
            }
        }
        groups.retain(|_, group| {
            let keep = wanted.contains_key(&group.priority);
            if !keep {
                registry.remove_shared(group.fd.as_fd());
            }
            keep
        });
        Ok(())
    }

    /// Takes one signal, unless the last one taken from this signalfd still waits.
    pub(in crate::event) fn read(
        &self,
        key: u32,
        sources: &impl Headers,
        scheduler: &Scheduler,
        children: &Children,
    ) -> io::Result<()> {
        let (groups, receivers) = (self.groups.borrow(), self.receivers.borrow());
        let Some(group) = groups.get(key as usize) else { return Ok(()) };
        if group.signals.contains(Signal::CHLD) {
            children.request_scan();
        }
        let members = group.signals.iter().filter_map(|signal| receivers.get(&signal));
        if members.map(|it| sources.header(it.slot)).any(|it| it.is_active() && it.pending.get()) {
            return Ok(());
        }
        while let Some(info) = group.fd.read()? {
            // Children keep SIGCHLD in the set while its own source is off or limited.
            if let Some(receiver) = receivers.get(&info.signal()) {
                let header = sources.header(receiver.slot);
                if header.is_enabled() && !header.pending.get() {
                    receiver.delivery.set(Some(info));
                    scheduler.mark_pending(&header);
                    break;
                }
            }
        }
        Ok(())
    }
}
