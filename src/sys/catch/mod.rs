//! The signal handler, and the records that it keeps.
//!
//! Whatever [`record`] reaches runs inside the handler, so it takes no lock, allocates nothing and
//! does not panic.

pub(crate) mod doorbell;
mod ring;
mod siginfo;

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::{io, mem, ptr};

use libc::{c_int, c_void};

use super::checked;
use super::signal::{Signal, SignalInfo, disposition};
pub(crate) use ring::{CAPACITY, Next, Ring};

/// What is kept for one signal.
struct Entry {
    /// Never freed, since a handler on another thread can outlive the last listener.
    ring: OnceLock<Ring>,
    /// How many `StopRequest`s there are.
    stop_requests: AtomicU32,
}

impl Entry {
    fn asks_to_stop(&self) -> bool {
        self.stop_requests.load(Relaxed) > 0
    }
}

static ENTRIES: [Entry; 65] =
    [const { Entry { ring: OnceLock::new(), stop_requests: AtomicU32::new(0) } }; 65];
/// Orders deliveries across signals. It wraps.
static SEQUENCE: AtomicU32 = AtomicU32::new(0);
/// When the first request to stop came, in monotonic milliseconds. Zero until then.
static ASKED_TO_STOP: AtomicU64 = AtomicU64::new(0);
/// One request to stop often arrives twice: timeout(1) signals its child and then the child's
/// group, and a parent may answer the Ctrl-C that both got with `TERM`.
const SAME_REQUEST_MILLIS: u64 = 250;

fn entry(signal: Signal) -> &'static Entry {
    &ENTRIES[signal.number() as usize]
}

/// The deliveries of `signal`, which are recorded from the first call on.
pub(crate) fn ring(signal: Signal) -> &'static Ring {
    entry(signal).ring.get_or_init(|| Ring::new(signal))
}

/// Keeps a delivery for every listener, and wakes them.
pub(crate) fn record(info: &SignalInfo) {
    let entry = entry(info.signal());
    if entry.asks_to_stop() && is_second_request() {
        die_of(info.signal());
    }
    if let Some(ring) = entry.ring.get() {
        ring.push(SEQUENCE.fetch_add(1, Relaxed), info);
        doorbell::ring();
    }
}

fn is_second_request() -> bool {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // Not rustix's, whose first call looks up the vDSO, which a handler must not do.
    // SAFETY: the pointer is to a live `timespec`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &raw mut time) };
    let now = (time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000).max(1);
    let first = ASKED_TO_STOP.compare_exchange(0, now, Relaxed, Relaxed);
    first.is_err_and(|first| now > first + SAME_REQUEST_MILLIS)
}

/// Makes a signal count as a request to stop, for as long as this lives. One that comes more than
/// 250 ms after the first ends the process from inside the handler, so also when the loop is stuck.
pub(crate) struct StopRequest(Signal);

impl StopRequest {
    pub(crate) fn new(signal: Signal) -> Self {
        entry(signal).stop_requests.fetch_add(1, Relaxed);
        Self(signal)
    }
}

impl Drop for StopRequest {
    fn drop(&mut self) {
        entry(self.0).stop_requests.fetch_sub(1, Relaxed);
        if !ENTRIES.iter().any(Entry::asks_to_stop) {
            ASKED_TO_STOP.store(0, Relaxed);
        }
    }
}

fn die_of(signal: Signal) -> ! {
    // SAFETY: the default disposition runs no code of ours.
    unsafe { libc::signal(signal.number(), libc::SIG_DFL) };
    // If this fails, the exit below still ends the process.
    let _ = super::signal::set_blocked(signal, false);
    // SAFETY: `raise` has no preconditions.
    unsafe { libc::raise(signal.number()) };
    // The first process of a container is immune to default dispositions.
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(128 + signal.number()) }
}

extern "C" fn handle(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    let errno = io::Error::last_os_error().raw_os_error().unwrap_or(0);
    // SAFETY: with `SA_SIGINFO` the kernel passes a `siginfo_t` that outlives the handler. Only a
    // library that chains to us without one passes null.
    if let Some(info) = unsafe { info.as_ref() }.and_then(siginfo::convert) {
        record(&info);
    }
    // SAFETY: `__errno_location` has no preconditions.
    let location = unsafe { libc::__errno_location() };
    // SAFETY: that is this thread's `errno`, which the interrupted code may be about to read.
    unsafe { location.write(errno) };
}

/// Through a static, because two mentions of a function may give two addresses.
static HANDLER: extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void) = handle;

/// What the process does on a signal.
#[derive(Clone, Copy)]
pub(crate) struct Disposition {
    signal: Signal,
    action: libc::sigaction,
}

impl Disposition {
    pub(crate) fn of(signal: Signal) -> io::Result<Self> {
        disposition(signal).map(|action| Self { signal, action })
    }

    pub(crate) fn is_default(&self) -> bool {
        self.action.sa_sigaction == libc::SIG_DFL
    }

    pub(crate) fn is_ignored(&self) -> bool {
        self.action.sa_sigaction == libc::SIG_IGN
    }

    pub(crate) fn is_recording(&self) -> bool {
        self.action.sa_sigaction == HANDLER as usize
    }

    /// The disposition that records the signal, to take the place of this one.
    pub(crate) fn recording(&self) -> Self {
        // SAFETY: all zeros is a valid `sigaction`: integers, a set and an absent function.
        let mut action: libc::sigaction = unsafe { mem::zeroed() };
        action.sa_sigaction = HANDLER as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
        // A program that has the kernel reap its children must not find zombies because of us.
        if self.is_ignored() || self.action.sa_flags & libc::SA_NOCLDWAIT != 0 {
            action.sa_flags |= libc::SA_NOCLDWAIT;
        }
        // Nested handlers would record signals that arrive together in reverse.
        // SAFETY: the set is initialised and ours alone.
        unsafe { libc::sigfillset(&raw mut action.sa_mask) };
        Self { action, ..*self }
    }

    pub(crate) fn install(&self) -> io::Result<()> {
        let (signal, action) = (self.signal.number(), &raw const self.action);
        // SAFETY: the action is one that the process had before, or else runs `handle`, which is
        // safe to run at any point.
        checked(unsafe { libc::sigaction(signal, action, ptr::null_mut()) }).map(drop)
    }
}
