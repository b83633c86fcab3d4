//! Noticing that tokio's tasks hold the loop's thread.
//!
//! tokio does not tell when it polls a task, only when it sleeps and wakes. So while it is awake, a
//! timer asks for a turn of the loop at short intervals. A long gap between two turns is a stall.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use tokio::runtime::Builder;

use crate::report;
use crate::sync::lock;
use crate::time::{Sleep, sleep};

pub(super) struct StallWatch {
    timer: Option<Sleep>,
    interval: Duration,
    /// tokio wants its hooks `Send`, although they run on this thread.
    gap: Arc<Mutex<Gap>>,
}

struct Gap {
    /// The threshold, and the part of a gap for which nobody asked for a turn.
    longest_allowed: Duration,
    /// When tokio last got the thread. `None` while the timer is off, when a gap says nothing.
    since: Option<Instant>,
    /// tokio has slept since the last turn.
    has_slept: bool,
    /// Asks for a turn.
    waker: Option<Waker>,
}

impl Gap {
    fn close(gap: &Mutex<Self>) {
        let Self { since, longest_allowed, .. } = *lock(gap);
        if let Some(held) = since.map(|it| it.elapsed()).filter(|&held| held > longest_allowed) {
            report::warning!("tokio's tasks held the loop for {held:?}");
        }
    }
}

impl StallWatch {
    pub(super) fn new(threshold: Duration, builder: &mut Builder) -> Self {
        let interval = (threshold / 8).max(Duration::from_micros(100));
        let longest_allowed = threshold.saturating_add(interval);
        let gap = Gap { longest_allowed, since: None, has_slept: false, waker: None };
        let gap = Arc::new(Mutex::new(gap));
        let (sleeping, waking) = (Arc::clone(&gap), Arc::clone(&gap));
        builder.on_thread_park(move || Gap::close(&sleeping));
        builder.on_thread_unpark(move || {
            let mut gap = lock(&waking);
            gap.has_slept = true;
            match gap.since {
                Some(_) => gap.since = Some(Instant::now()),
                // The turn starts the timer.
                None => gap.waker.iter().for_each(Waker::wake_by_ref),
            }
        });
        Self { timer: None, interval, gap }
    }

    pub(super) fn resume(&mut self) {
        self.timer = None;
        lock(&self.gap).since = None;
    }

    pub(super) fn begin_turn(&mut self, cx: &mut Context<'_>) {
        Gap::close(&self.gap);
        let has_slept = {
            let mut gap = lock(&self.gap);
            gap.waker = Some(cx.waker().clone());
            std::mem::take(&mut gap.has_slept)
        };
        // A timer that finds tokio asleep is not started again, so that an idle program stays quiet.
        let has_fired = self.timer.take_if(|timer| timer.is_elapsed()).is_some();
        if !(has_fired && has_slept) {
            let timer = self.timer.get_or_insert_with(|| sleep(self.interval));
            if Pin::new(timer).poll(cx).is_ready() {
                cx.waker().wake_by_ref();
            }
        }
    }

    pub(super) fn end_turn(&mut self) {
        lock(&self.gap).since = self.timer.is_some().then(Instant::now);
    }
}

impl Drop for StallWatch {
    fn drop(&mut self) {
        // The waker holds tokio's runtime, whose hooks hold the waker.
        lock(&self.gap).waker = None;
    }
}
