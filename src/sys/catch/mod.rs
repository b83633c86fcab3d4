//! The signal handler, and the records that it keeps.
//!
//! Whatever [`record`] reaches runs inside the handler, so it takes no lock, allocates nothing and
//! does not panic.

mod handler;
mod notifier;
mod ring;
mod siginfo;
mod stop;

use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::signal::{Signal, SignalInfo};
pub(crate) use handler::{Disposition, share_with_tokio};
pub(crate) use notifier::Notifier;
pub(crate) use ring::{CAPACITY, Next, Ring};
pub(crate) use stop::StopRequest;
pub(super) use stop::die_of;

/// One more than the highest signal, so that a signal's number is its index.
const SIGNALS: usize = 65;

struct Records {
    /// By signal. Never freed, since a handler on another thread can outlive the last listener.
    rings: [OnceLock<Ring>; SIGNALS],
    /// Orders deliveries across signals. It wraps.
    sequence: AtomicU32,
    stops: stop::Requests,
    notifier: notifier::Target,
}

/// A static, because a signal handler can reach nothing else.
static RECORDS: Records = Records {
    rings: [const { OnceLock::new() }; SIGNALS],
    sequence: AtomicU32::new(0),
    stops: stop::Requests::new(),
    notifier: notifier::Target::new(),
};

/// The deliveries of `signal`, which are recorded from the first call on.
pub(crate) fn ring(signal: Signal) -> &'static Ring {
    RECORDS.rings[signal.number() as usize].get_or_init(|| Ring::new(signal))
}

/// Keeps a delivery for every listener, and wakes them.
pub(crate) fn record(info: &SignalInfo) {
    RECORDS.stops.end_process_on_second(info.signal());
    if let Some(ring) = RECORDS.rings[info.signal().number() as usize].get() {
        ring.push(RECORDS.sequence.fetch_add(1, Relaxed), info);
        RECORDS.notifier.notify();
    }
}
