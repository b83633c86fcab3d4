//! The latest deliveries of one signal, for any number of writers and readers, none of whom waits.
//!
//! Deliveries are numbered from zero, and each reader keeps the number of its next one. A word of a
//! slot holds 32 bits of data below the lap in which they were written, and only ever grows. So a
//! writer that was held up for a whole lap spoils nothing, and a reader can tell of each word
//! whether it is the one it wants, still to come, or overwritten.

use std::alloc::{Layout, alloc_zeroed, handle_alloc_error};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::sys::signal::{Signal, SignalInfo};

/// How far a reader may fall behind before it loses deliveries.
pub(crate) const CAPACITY: u64 = 4096;
/// The rest of a `signalfd_siginfo` describes faults, which are never caught.
const WORDS: usize = std::mem::offset_of!(libc::signalfd_siginfo, ssi_addr) / 4;

/// The start of a `signalfd_siginfo`, with the sequence number in place of the signal's.
type Slot = [AtomicU64; WORDS];
type Slots = [Slot; CAPACITY as usize];

pub(crate) struct Ring {
    signal: Signal,
    end: AtomicU64,
    slots: Box<Slots>,
}

/// What a reader finds at its position.
pub(crate) enum Next {
    Nothing,
    Delivery {
        sequence: u32,
        info: SignalInfo,
    },
    /// This many deliveries are overwritten. The reader goes on after them.
    Lost(u64),
}

impl Ring {
    pub(super) fn new(signal: Signal) -> Self {
        // Zeroed by the allocator, the pages take no memory until they are written.
        let layout = Layout::new::<Slots>();
        // SAFETY: the layout is not empty.
        let slots = unsafe { alloc_zeroed(layout) }.cast::<Slots>();
        if slots.is_null() {
            handle_alloc_error(layout);
        }
        // SAFETY: the global allocator gave this for the layout of `Slots`, and zeros are valid.
        let slots = unsafe { Box::from_raw(slots) };
        Self { signal, end: AtomicU64::new(0), slots }
    }

    /// The position of the next delivery to come.
    pub(crate) fn end(&self) -> u64 {
        self.end.load(SeqCst)
    }

    pub(super) fn push(&self, sequence: u32, info: &SignalInfo) {
        self.write(self.end.fetch_add(1, SeqCst), sequence, info);
    }

    fn write(&self, position: u64, sequence: u32, info: &SignalInfo) {
        let (slot, lap) = self.slot(position);
        let fields = info.0.as_chunks().0[1..].iter().copied().map(u32::from_ne_bytes);
        for (word, data) in slot.iter().zip([sequence].into_iter().chain(fields)) {
            word.fetch_max(lap << 32 | u64::from(data), SeqCst);
        }
    }

    pub(crate) fn read(&self, position: u64) -> Next {
        if self.end() <= position {
            return Next::Nothing;
        }
        let lost = || self.end().saturating_sub(position + CAPACITY);
        if let lost @ 1.. = lost() {
            return Next::Lost(lost);
        }
        let (slot, lap) = self.slot(position);
        let mut info = SignalInfo([0; 128]);
        let fields = info.0.as_chunks_mut().0;
        for (word, field) in slot.iter().zip(&mut *fields) {
            let word = word.load(SeqCst);
            if word >> 32 != lap {
                return if word >> 32 < lap { Next::Nothing } else { Next::Lost(lost()) };
            }
            *field = (word as u32).to_ne_bytes();
        }
        let sequence = std::mem::replace(&mut fields[0], self.signal.number().to_ne_bytes());
        Next::Delivery { sequence: u32::from_ne_bytes(sequence), info }
    }

    /// Laps count from one, so that zeroed words are still to come.
    fn slot(&self, position: u64) -> (&Slot, u64) {
        (&self.slots[(position % CAPACITY) as usize], position / CAPACITY + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn push(ring: &Ring, sequence: u32) {
        ring.push(sequence, &SignalInfo([sequence as u8; 128]));
    }

    fn sequence_at(ring: &Ring, position: u64) -> Option<u32> {
        let Next::Delivery { sequence, info } = ring.read(position) else {
            return None;
        };
        assert_eq!(info.signal(), Signal::USR1);
        assert_eq!(info.0[4..WORDS * 4], [sequence as u8; WORDS * 4 - 4]);
        Some(sequence)
    }

    #[test]
    fn one_delivery_over_the_capacity_loses_the_oldest() {
        let ring = Ring::new(Signal::USR1);
        (0..CAPACITY as u32).for_each(|sequence| push(&ring, sequence));
        assert_eq!(sequence_at(&ring, 0), Some(0));
        assert!(matches!(ring.read(CAPACITY), Next::Nothing));
        push(&ring, 9);
        assert!(matches!(ring.read(0), Next::Lost(1)));
        assert_eq!(sequence_at(&ring, 1), Some(1));
        assert_eq!(sequence_at(&ring, CAPACITY), Some(9));
    }

    #[test]
    fn a_writer_that_is_held_up_for_a_lap_spoils_nothing() {
        let ring = Ring::new(Signal::USR1);
        let late = ring.end.fetch_add(1, SeqCst);
        assert!(matches!(ring.read(late), Next::Nothing));
        (0..CAPACITY).for_each(|_| push(&ring, 1));
        ring.write(late, 255, &SignalInfo([255; 128]));
        assert_eq!(sequence_at(&ring, late + CAPACITY), Some(1));
    }
}
