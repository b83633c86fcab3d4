//! Making way for other tasks: on request, and after a budget of operations that never waited.

use std::cell::Cell;
use std::task::{Context, Poll};

const PER_POLL: u8 = 128;
/// Outside sdev's tasks, nobody would refill a budget.
const UNLIMITED: u8 = u8::MAX;

thread_local! {
    static LEFT: Cell<u8> = const { Cell::new(UNLIMITED) };
}

#[inline]
pub(super) fn refill() {
    LEFT.set(PER_POLL);
}

#[inline]
pub(super) fn lift() {
    LEFT.set(UNLIMITED);
}

/// Polls an operation unless the task must yield first. Only one that is ready costs anything.
#[inline]
pub(crate) fn spend<T>(
    cx: &mut Context<'_>,
    poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
) -> Poll<T> {
    if LEFT.get() == 0 {
        cx.waker().wake_by_ref();
        return Poll::Pending;
    }
    let result = poll(cx);
    if result.is_ready() && LEFT.get() != UNLIMITED {
        LEFT.set(LEFT.get().saturating_sub(1));
    }
    result
}

/// Lets the other ready tasks of this priority run first. Less urgent ones still wait.
///
/// ```
/// # sdev::block_on(async {
/// let task = sdev::spawn(async {});
/// sdev::task::yield_now().await;
/// assert!(task.is_finished());
/// # });
/// ```
pub async fn yield_now() {
    let mut yielded = false;
    std::future::poll_fn(move |cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
