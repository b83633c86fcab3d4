//! Counts operations, says when to stop, and gives the cost of each.

use std::time::{Duration, Instant};

use crate::{Limit, report, usage};

/// The warm-up lasts this fraction of the measured time, and at least one batch.
const WARM_UP_DIVISOR: u32 = 5;

/// Times a repeated operation. It reads the clock only once a batch.
pub struct Meter {
    limit: Limit,
    batch: usize,
    warming_up: bool,
    operations: usize,
    next_check: usize,
    started: Instant,
    cpu_clock: fn() -> Duration,
    cpu_at_start: Duration,
}

impl Meter {
    /// Starts the clock. The measured time is a whole number of batches.
    pub fn start(limit: Limit, batch: usize) -> Self {
        Self::start_on(usage::cpu_time, limit, batch)
    }

    /// As `start`, with the CPU time of the calling thread in place of the process's.
    pub fn start_for_thread(limit: Limit, batch: usize) -> Self {
        Self::start_on(usage::thread_cpu_time, limit, batch)
    }

    fn start_on(cpu_clock: fn() -> Duration, limit: Limit, batch: usize) -> Self {
        Self {
            limit,
            batch,
            warming_up: matches!(limit, Limit::Time(_)),
            operations: 0,
            next_check: batch,
            cpu_clock,
            cpu_at_start: cpu_clock(),
            started: Instant::now(),
        }
    }

    /// Counts finished operations, and tells whether more are wanted.
    #[inline]
    pub fn count(&mut self, operations: usize) -> bool {
        self.operations += operations;
        self.operations < self.next_check || self.wants_another_batch()
    }

    fn wants_another_batch(&mut self) -> bool {
        self.next_check = self.operations + self.batch;
        match self.limit {
            Limit::Operations(limit) => self.operations < limit,
            Limit::Time(limit) if self.warming_up => {
                if self.started.elapsed() >= limit / WARM_UP_DIVISOR {
                    *self = Self::start_on(self.cpu_clock, self.limit, self.batch);
                    self.warming_up = false;
                }
                true
            }
            Limit::Time(limit) => self.started.elapsed() < limit,
        }
    }

    /// Prints the elapsed time and the CPU time per operation, in nanoseconds.
    pub fn report(&self) {
        let elapsed = self.started.elapsed();
        let cpu = (self.cpu_clock)() - self.cpu_at_start;
        let operations = self.operations as f64;
        report::figure("time", elapsed.as_nanos() as f64 / operations);
        report::figure("cpu", cpu.as_nanos() as f64 / operations);
        report::figure("operations", operations);
    }

    /// Reports and ends the process.
    pub fn finish(&self) -> ! {
        self.report();
        report::finish()
    }
}

/// The median of one or more values.
pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}
