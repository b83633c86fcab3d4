//! Counts the listeners of each signal, to catch it for as long as there are any.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Mutex;

use super::Signal;
use crate::error::Doing;
use crate::sync::lock;
use crate::sys::catch::Disposition;
use crate::sys::catch::doorbell::Doorbell;
use crate::sys::signal::SignalSet;

static CLAIMS: Mutex<Claims> = Mutex::new(Claims {
    signals: BTreeMap::new(),
    count: 0,
    doorbell: None,
    process_is_ending: false,
});

struct Claims {
    /// Every signal that ever had a listener.
    signals: BTreeMap<Signal, Claimed>,
    count: usize,
    doorbell: Option<Doorbell>,
    process_is_ending: bool,
}

struct Claimed {
    listeners: usize,
    earlier: Disposition,
}

/// One listener's hold on its signals: they are recorded until it is dropped.
pub(super) struct Claim(SignalSet);

impl Claim {
    /// Also gives a descriptor that has an edge after each delivery.
    pub(super) fn new(signals: SignalSet) -> io::Result<(Self, OwnedFd)> {
        // On failure this undoes what was done so far, after the lock is released.
        let mut claim = Self(SignalSet::default());
        let mut claims = lock(&CLAIMS);
        claims.count += 1;
        let doorbell = match claims.doorbell.take() {
            Some(doorbell) if doorbell.is_connected() => doorbell,
            _ => Doorbell::new().doing("open an eventfd for signals")?,
        };
        let doorbell = claims.doorbell.insert(doorbell).duplicate();
        let doorbell = doorbell.doing("duplicate the eventfd for signals")?;
        for signal in signals.iter() {
            claims.add_listener(signal).doing(format_args!("catch signal {signal}"))?;
            claim.0.insert(signal);
        }
        Ok((claim, doorbell))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claims = lock(&CLAIMS);
        claims.count -= 1;
        if claims.count == 0 {
            claims.doorbell = None;
        }
        // Restoring comes last: if `main` is returning, a signal is fatal from then until
        // `swallow_until_exit`.
        let earlier = self.0.iter().filter_map(|signal| claims.remove_listener(signal));
        for disposition in earlier.collect::<Vec<_>>() {
            install_or_log(&disposition);
        }
    }
}

impl Claims {
    fn add_listener(&mut self, signal: Signal) -> io::Result<()> {
        let current = Disposition::of(signal)?;
        let first = Claimed { listeners: 0, earlier: current };
        let claimed = self.signals.entry(signal).or_insert(first);
        if !current.is_recording() {
            current.recording().install()?;
            claimed.earlier = current;
        }
        claimed.listeners += 1;
        Ok(())
    }

    /// Gives the disposition to restore, if there is one.
    fn remove_listener(&mut self, signal: Signal) -> Option<Disposition> {
        let claimed = self.signals.get_mut(&signal)?;
        claimed.listeners -= 1;
        let swallowed = self.process_is_ending && claimed.earlier.is_default();
        // A handler that someone has put in place of ours is theirs to remove.
        let replaced = || Disposition::of(signal).is_ok_and(|now| !now.is_recording());
        (claimed.listeners == 0 && !swallowed && !replaced()).then_some(claimed.earlier)
    }
}

/// Keeps every signal that ever had a listener from ending the process, whose result is decided.
///
/// They are caught rather than ignored, so that children do not inherit this.
pub(crate) fn swallow_until_exit() {
    let mut claims = lock(&CLAIMS);
    claims.process_is_ending = true;
    for &signal in claims.signals.keys() {
        if let Some(default) = Disposition::of(signal).ok().filter(Disposition::is_default) {
            install_or_log(&default.recording());
        }
    }
}

/// Whether the process ignores `signal`, or would but for a listener.
pub(crate) fn is_ignored(signal: Signal) -> io::Result<bool> {
    let claims = lock(&CLAIMS);
    let current = Disposition::of(signal)?;
    let claimed = claims.signals.get(&signal).filter(|_| current.is_recording());
    Ok(claimed.map_or(current, |claimed| claimed.earlier).is_ignored())
}

fn install_or_log(disposition: &Disposition) {
    if let Err(error) = disposition.install() {
        log::warn!("cannot set the disposition of a signal: {error}");
    }
}
