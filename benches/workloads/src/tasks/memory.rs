//! What tasks cost in memory, and whether it is used again.

use std::cell::Cell;
use std::time::Duration;

use super::sync::{Countdown, Gate, share};
use super::{Buffer, Runtime};
use crate::usage::resident_bytes;
use crate::{Job, report, sockets};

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

/// The whole process's memory, which is what an administrator sees.
pub async fn at_rest<R: Runtime>(job: Job) {
    let ended = share(Countdown::default());
    for _ in 0..job.size {
        R::detach(async move {
            R::timeout(HOUR, async { drop(R::sleep(Duration::from_secs(1)).await) }).await;
            ended.arrive();
        });
    }
    ended.wait_for(job.size).await;
    R::sleep(Duration::from_secs(2)).await;
    report::figure("resident", resident_bytes());
}

/// The read's buffer is the smallest there is, since it is the user's and not the runtime's.
pub async fn idle_connections<R: Runtime>(job: Job) {
    let (_clients, mut servers): (Vec<_>, Vec<_>) =
        sockets::connections(job.size).into_iter().unzip();
    let reading = share(Countdown::default());
    let before = resident_bytes();
    for server in servers.drain(..) {
        let mut server = R::adopt(server);
        R::detach(async move {
            reading.arrive();
            R::read(&mut server, Buffer::from([0])).await;
        });
    }
    reading.wait_for(job.size).await;
    R::sleep(Duration::from_millis(50)).await;
    report::figure("each", (resident_bytes() - before) / job.size as f64);
    report::finish()
}
