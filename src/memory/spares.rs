//! Telling memory that waits for the next wave from memory that nobody needs.

/// Counts the pieces of memory that are empty but still resident. `KEPT` of them always may stay.
pub(crate) struct Spares<const KEPT: usize> {
    count: usize,
    /// How many, beyond those kept, have not been needed since `begin_period`.
    unneeded: usize,
}

impl<const KEPT: usize> Spares<KEPT> {
    pub(crate) const fn new() -> Self {
        Self { count: 0, unneeded: 0 }
    }

    pub(crate) fn add(&mut self) {
        self.count += 1;
    }

    /// One of them is in use again.
    pub(crate) fn reuse(&mut self) {
        self.count -= 1;
        self.unneeded = self.unneeded.min(self.count.saturating_sub(KEPT));
    }

    #[inline]
    pub(crate) fn are_too_many(&self) -> bool {
        self.count > KEPT
    }

    pub(crate) fn begin_period(&mut self) {
        self.unneeded = self.count.saturating_sub(KEPT);
    }

    /// Counts out one that is to be given back, if any has been unneeded for the whole period.
    pub(crate) fn take_unneeded(&mut self) -> bool {
        self.unneeded > 0 && {
            (self.count, self.unneeded) = (self.count - 1, self.unneeded - 1);
            true
        }
    }
}
