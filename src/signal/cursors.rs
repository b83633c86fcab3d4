//! How far one listener has read in the deliveries of each of its signals.

use std::io;

use super::{Signal, SignalInfo};
use crate::sys::catch::{self, CAPACITY, Next};
use crate::sys::signal::SignalSet;

/// The kind of the error that tells of lost deliveries.
pub(crate) const OVERFLOW: io::ErrorKind = io::ErrorKind::QuotaExceeded;

pub(super) struct Cursors(Box<[(Signal, u64)]>);

impl Cursors {
    /// Starts after the deliveries so far.
    pub(super) fn new(signals: SignalSet) -> Self {
        Self(signals.iter().map(|signal| (signal, catch::ring(signal).end())).collect())
    }

    pub(super) fn signals(&self) -> impl Iterator<Item = Signal> {
        self.0.iter().map(|&(signal, _)| signal)
    }

    /// Takes the oldest delivery, or gives `WouldBlock`.
    pub(super) fn take(&mut self) -> io::Result<SignalInfo> {
        let mut oldest: Option<(u32, SignalInfo, &mut u64)> = None;
        for (signal, position) in &mut self.0 {
            match catch::ring(*signal).read(*position) {
                Next::Nothing => {}
                Next::Lost(count) => {
                    *position += count;
                    return Err(overflow(*signal, count));
                }
                Next::Delivery { sequence, info } => {
                    let precedes = |other: u32| sequence.wrapping_sub(other).cast_signed() < 0;
                    if oldest.as_ref().is_none_or(|(other, ..)| precedes(*other)) {
                        oldest = Some((sequence, info, position));
                    }
                }
            }
        }
        let (_, info, position) = oldest.ok_or(io::ErrorKind::WouldBlock)?;
        *position += 1;
        Ok(info)
    }
}

fn overflow(signal: Signal, count: u64) -> io::Error {
    let message = format!(
        "lost {count} of the deliveries of signal {signal}: the listener fell more than {CAPACITY} behind"
    );
    io::Error::new(OVERFLOW, message)
}
