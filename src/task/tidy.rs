//! Giving memory back after a burst.
//!
//! 1. When a slice ends with spare memory in the allocator, the table of tasks or a wheel, a period
//!    begins.
//! 2. What has been spare for the whole period goes back. So a load that comes in quicker waves keeps
//!    what its peaks need, and the last of a burst goes within two periods.
//! 3. It goes back a little at a time, with a poll of the kernel in between.
//! 4. Once nothing is spare there is no timer. Nor is there one on the paused clock, which would jump
//!    to it.
//!
//! The timer is that of a waker, not a task or a source, so nothing can starve it, and it keeps
//! neither the executor nor an idle loop from ending.

use super::context::{self, Context};
use super::executor::Executor;
use crate::event::Clock;
use crate::event::clock::{is_paused, uptime};

// All in microseconds.
const PERIOD: u64 = 700_000;
const PERIOD_ACCURACY: u64 = 50_000;
/// How long one step may go on giving back further pieces.
const STEP: u64 = 15;

#[inline]
pub(super) fn after_slice(context: &Context, executor: &Executor) {
    let has_spare_memory = context.allocator.has_spare_memory()
        || context.tasks.has_spare_memory()
        || executor.event_loop.has_spare_memory();
    if has_spare_memory && executor.tidy_timer.get().is_none() {
        begin_period(context, executor);
    }
}

pub(super) fn stop(executor: &Executor) {
    let remove = |timer| executor.event_loop.remove_waker_timer(Clock::Monotonic, timer);
    executor.tidy_timer.take().map(remove);
}

#[cold]
fn begin_period(context: &Context, executor: &Executor) {
    context.allocator.begin_period();
    context.tasks.begin_period();
    executor.event_loop.begin_period();
    step_after(executor, PERIOD, PERIOD_ACCURACY);
}

fn step_after(executor: &Executor, delay: u64, accuracy: u64) {
    if !is_paused() && !executor.is_closing.get() && !executor.event_loop.is_inherited() {
        let waker = waker_fn::waker_fn(|| {
            context::executor().inspect(|it| context::with(|context| step(context, it)));
        });
        let window = (uptime() + delay, accuracy);
        let timer = executor.event_loop.add_waker_timer(Clock::Monotonic, window, waker);
        executor.tidy_timer.set(Some(timer));
    }
}

fn step(context: &Context, executor: &Executor) {
    stop(executor);
    let end = uptime() + STEP;
    while context.allocator.release_some()
        || context.tasks.release_some()
        || executor.event_loop.release_some()
    {
        if uptime() >= end {
            return step_after(executor, 1, 1);
        }
    }
    after_slice(context, executor);
}
