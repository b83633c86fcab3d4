//! Ends the process on a second request to stop.
//!
//! That happens inside the handler, so it works also when the loop is stuck.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::{RECORDS, SIGNALS};
use crate::sys::signal::{Signal, set_blocked};

/// One request to stop often arrives twice: timeout(1) signals its child and then the child's
/// group, and a parent may answer the Ctrl-C that both got with `TERM`.
const SAME_REQUEST_MILLIS: u64 = 250;
const NOT_YET: u64 = 0;

pub(super) struct Requests {
    /// By signal: how many [`StopRequest`]s there are.
    guards: [AtomicU32; SIGNALS],
    /// When the first request came, in monotonic milliseconds.
    first: AtomicU64,
}

impl Requests {
    pub(super) const fn new() -> Self {
        Self { guards: [const { AtomicU32::new(0) }; SIGNALS], first: AtomicU64::new(NOT_YET) }
    }

    fn guards(&self, signal: Signal) -> &AtomicU32 {
        &self.guards[signal.number() as usize]
    }

    pub(super) fn end_process_on_second(&self, signal: Signal) {
        if self.guards(signal).load(Relaxed) == 0 {
            return;
        }
        let now = monotonic_millis().max(NOT_YET + 1);
        let first = self.first.compare_exchange(NOT_YET, now, Relaxed, Relaxed);
        if first.is_err_and(|first| now > first + SAME_REQUEST_MILLIS) {
            die_of(signal);
        }
    }
}

/// Makes a signal count as a request to stop, for as long as this lives. One that comes more than
/// 250 ms after the first ends the process.
pub(crate) struct StopRequest(Signal);

impl StopRequest {
    pub(crate) fn new(signal: Signal) -> Self {
        RECORDS.stops.guards(signal).fetch_add(1, Relaxed);
        Self(signal)
    }
}

impl Drop for StopRequest {
    fn drop(&mut self) {
        let stops = &RECORDS.stops;
        stops.guards(self.0).fetch_sub(1, Relaxed);
        if stops.guards.iter().all(|count| count.load(Relaxed) == 0) {
            stops.first.store(NOT_YET, Relaxed);
        }
    }
}

/// Not through rustix, whose first reading looks up the vDSO, which a handler must not do.
fn monotonic_millis() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a live `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &raw mut time) };
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

/// Ends the process as `signal` does by default. Safe in a handler, and between `fork` and `exec`.
pub(in crate::sys) fn die_of(signal: Signal) -> ! {
    // SAFETY: the default disposition runs no code of ours.
    unsafe { libc::signal(signal.number(), libc::SIG_DFL) };
    // If this fails, the exit below still ends the process.
    let _ = set_blocked(signal, false);
    // SAFETY: `raise` has no preconditions.
    unsafe { libc::raise(signal.number()) };
    // The first process of a container is immune to default dispositions.
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(128 + signal.number()) }
}
