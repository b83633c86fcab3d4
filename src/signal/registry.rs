//! Counts the listeners of each signal, to catch it for as long as there are any.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Mutex;

use super::Signal;
use crate::error::Doing;
use crate::report::warning;
use crate::sorted_map::SortedMap;
use crate::sync::lock;
use crate::sys::catch::{Disposition, Notifier};
use crate::sys::signal::SignalSet;

/// A static, because dispositions belong to the process. A forked child inherits both.
static REGISTRY: Mutex<Registry> = Mutex::new(Registry {
    signals: SortedMap::new(),
    listeners: 0,
    notifier: None,
    process_is_ending: false,
});

struct Registry {
    /// Every signal that ever had a listener.
    signals: SortedMap<Signal, Caught>,
    listeners: usize,
    notifier: Option<Notifier>,
    process_is_ending: bool,
}

struct Caught {
    listeners: usize,
    earlier: Disposition,
}

/// Keeps one listener's signals caught until it is dropped.
pub(super) struct CatchGuard(SignalSet);

impl CatchGuard {
    /// Also gives a descriptor that has an edge after each delivery.
    pub(super) fn new(signals: SignalSet) -> io::Result<(Self, OwnedFd)> {
        // On failure this undoes what was done so far, after the lock is released.
        let mut guard = Self(SignalSet::default());
        let mut registry = lock(&REGISTRY);
        registry.listeners += 1;
        let notifier = match registry.notifier.take() {
            Some(notifier) if notifier.is_connected() => notifier,
            _ => Notifier::new().doing("open an eventfd for signals")?,
        };
        let notifier = registry.notifier.insert(notifier).duplicate();
        let notifier = notifier.doing("duplicate the eventfd for signals")?;
        for signal in signals.iter() {
            registry.add_listener(signal).doing(format_args!("catch signal {signal}"))?;
            guard.0.insert(signal);
        }
        Ok((guard, notifier))
    }
}

impl Drop for CatchGuard {
    fn drop(&mut self) {
        let mut registry = lock(&REGISTRY);
        registry.listeners -= 1;
        if registry.listeners == 0 {
            registry.notifier = None;
        }
        // Restoring comes last: if `main` is returning, a signal is fatal from then until
        // `swallow_until_exit`.
        let failures: Vec<_> =
            self.0.iter().filter_map(|signal| registry.remove_listener(signal).err()).collect();
        drop(registry);
        failures.iter().for_each(|error| warning!("{error}"));
    }
}

impl Registry {
    fn add_listener(&mut self, signal: Signal) -> io::Result<()> {
        let current = Disposition::of(signal)?;
        let first = Caught { listeners: 0, earlier: current };
        let caught = self.signals.get_or_insert_with(signal, || first);
        if !current.is_recording() {
            caught.earlier = current.start_recording()?;
        }
        caught.listeners += 1;
        Ok(())
    }

    fn remove_listener(&mut self, signal: Signal) -> io::Result<()> {
        let caught = self.signals.get_mut(&signal).expect("its listener has added it");
        caught.listeners -= 1;
        if caught.listeners > 0 || (self.process_is_ending && caught.earlier.is_default()) {
            return Ok(());
        }
        caught.earlier.restore().doing(format_args!("restore the disposition of signal {signal}"))
    }
}

/// Keeps every signal that ever had a listener from ending the process, whose result is decided.
///
/// They are caught rather than ignored, so that children do not inherit this.
pub(crate) fn swallow_until_exit() {
    let mut registry = lock(&REGISTRY);
    registry.process_is_ending = true;
    let swallow = |signal| match Disposition::of(signal)? {
        current if current.is_default() => current.start_recording().map(drop),
        _ => Ok(()),
    };
    let failures: Vec<_> =
        registry.signals.iter().filter_map(|&(it, _)| Some((it, swallow(it).err()?))).collect();
    drop(registry);
    for (signal, error) in failures {
        warning!("cannot keep signal {signal} from ending the process: {error}");
    }
}

/// Whether the process ignores `signal`, or would but for a listener.
pub(crate) fn is_ignored(signal: Signal) -> io::Result<bool> {
    let registry = lock(&REGISTRY);
    let current = Disposition::of(signal)?;
    let caught = registry.signals.get(&signal).filter(|_| current.is_recording());
    Ok(caught.map_or(current, |caught| caught.earlier).is_ignored())
}
