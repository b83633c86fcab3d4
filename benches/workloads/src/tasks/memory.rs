//! What tasks cost in memory, and whether it is used again.

use std::cell::Cell;
use std::time::Duration;

use super::Runtime;
use super::sync::{Countdown, Gate, share};
use crate::usage::resident_bytes;
use crate::{Job, report};

const HOUR: Duration = Duration::from_secs(3600);

pub async fn sleepers<R: Runtime>(job: Job) {
    let before = resident_bytes();
    for _ in 0..job.size {
        // These capture nothing, so that a task is its sleep and no more.
        R::detach(async {
            ASLEEP.set(ASLEEP.get() + 1);
            R::sleep(HOUR).await;
        });
    }
    while ASLEEP.get() < job.size {
        R::sleep(Duration::from_millis(1)).await;
    }
    report::figure("each", (resident_bytes() - before) / job.size as f64);
}

thread_local! {
    static ASLEEP: Cell<usize> = const { Cell::new(0) };
}

pub async fn bursts<R: Runtime>(job: Job) {
    let gate = share(Gate::with_room_for(job.size));
    let countdown = share(Countdown::default());
    let before = resident_bytes();
    let mut peaks = [0.0; 2];
    for peak in &mut peaks {
        gate.close();
        for _ in 0..job.size {
            R::detach(async move {
                countdown.arrive();
                R::timeout(HOUR, gate.pass()).await;
                countdown.arrive();
            });
        }
        countdown.wait_for(job.size).await;
        *peak = resident_bytes() - before;
        gate.open();
        countdown.wait_for(job.size).await;
        R::sleep(Duration::from_millis(50)).await;
    }
    report::figure("first", peaks[0]);
    report::figure("growth", peaks[1] / peaks[0]);
    report::figure("kept", resident_bytes() - before);
}
