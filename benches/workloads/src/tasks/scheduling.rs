//! Spawning and waking.

use std::cell::RefCell;

use super::Runtime;
use super::sync::{Notify, share};
use crate::{Job, Meter};

pub async fn spawn<R: Runtime>(job: Job) {
    let mut handles = Vec::with_capacity(job.size);
    let mut meter = Meter::start(job.limit, job.size);
    loop {
        handles.extend((0..job.size).map(|index| R::spawn(async move { index })));
        for (index, handle) in handles.drain(..).enumerate() {
            assert_eq!(handle.await, index);
        }
        if !meter.count(job.size) {
            return meter.report();
        }
    }
}

pub async fn wake<R: Runtime>(job: Job) {
    const WAKES_PER_EXCHANGE: usize = 2;
    let batch = (job.size * WAKES_PER_EXCHANGE).max(10_000);
    let meter = share(RefCell::new(Meter::start(job.limit, batch)));
    for _ in 0..job.size {
        let (ping, pong) = share((Notify::default(), Notify::default()));
        R::detach(async move {
            loop {
                ping.wait().await;
                pong.notify();
            }
        });
        R::detach(async move {
            while meter.borrow_mut().count(WAKES_PER_EXCHANGE) {
                ping.notify();
                pong.wait().await;
            }
            meter.borrow().finish()
        });
    }
    std::future::pending().await
}
