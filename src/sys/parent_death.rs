//! Asks for a parent-death signal, in a child between `fork` and `exec`.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU32};

use super::catch::die_of;
use super::checked;
use super::signal::{Signal, set_blocked};

/// What the hook is to ask for. It is shared, because std cannot change or remove a hook.
#[derive(Debug)]
pub(crate) struct Request {
    signal: AtomicI32,
    parent: AtomicU32,
}

impl Request {
    pub(crate) fn new(signal: Signal) -> Arc<Self> {
        Arc::new(Self { signal: signal.number().into(), parent: std::process::id().into() })
    }

    pub(crate) fn set_signal(&self, signal: Signal) {
        self.signal.store(signal.number(), Relaxed);
    }

    /// This process may have been forked since the request was made.
    pub(crate) fn note_parent(&self) {
        self.parent.store(std::process::id(), Relaxed);
    }

    pub(crate) fn add_hook_to(self: &Arc<Self>, command: &mut Command) {
        let request = Arc::clone(self);
        // SAFETY: the hook only reads atomics and makes calls that are safe in a signal handler.
        unsafe { command.pre_exec(move || request.make()) };
    }

    fn make(&self) -> io::Result<()> {
        let number = self.signal.load(Relaxed);
        let signal = Signal::try_from(number).map_err(|_| io::ErrorKind::InvalidInput)?;
        // Until the `exec`, the parent's handler would swallow the signal. If the parent ignores or
        // blocks it, so would the program.
        if ![Signal::KILL, Signal::STOP].contains(&signal) {
            // SAFETY: the default disposition runs no code of ours.
            if unsafe { libc::signal(number, libc::SIG_DFL) } == libc::SIG_ERR {
                return Err(io::Error::last_os_error());
            }
            set_blocked(signal, false)?;
        }
        // SAFETY: this option takes only a number.
        checked(unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, number as libc::c_ulong) })?;
        // The kernel sends nothing for a parent that has died already. A parent in another PID
        // namespace shows as zero. With std's `exec` there was no fork, so this is the "parent".
        let (expected, parent) = (self.parent.load(Relaxed), std::os::unix::process::parent_id());
        if parent != expected && parent != 0 && std::process::id() != expected {
            die_of(signal);
        }
        Ok(())
    }
}
