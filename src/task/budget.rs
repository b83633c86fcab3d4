//! Making way for other tasks: on request, and after a budget of operations that never waited.

use std::cell::Cell;
use std::task::{Context, Poll, Waker};

const PER_POLL: u8 = 128;
/// Outside sdev's tasks, nobody would refill a budget.
const UNLIMITED: u8 = u8::MAX;
/// So many refusals in a poll are each followed by a small budget. Otherwise a future that is always
/// ready would leave nothing, in any poll, for those after it in a `select` or a `join`. They are
/// few, or a loop over two such futures would never yield.
const TOP_UPS: u16 = 8;
const TOP_UP: u8 = 16;

#[derive(Clone, Copy)]
struct Budget {
    left: u8,
    refusals: u16,
}

thread_local! {
    static BUDGET: Cell<Budget> = const { Cell::new(Budget { left: UNLIMITED, refusals: 0 }) };
}

#[inline]
pub(super) fn refill() {
    BUDGET.set(Budget { left: PER_POLL, refusals: 0 });
}

#[inline]
pub(super) fn lift() {
    BUDGET.set(Budget { left: UNLIMITED, refusals: 0 });
}

/// Polls an operation unless the task must yield first. Only one that is ready costs anything.
#[inline]
pub(crate) fn spend<T>(
    cx: &mut Context<'_>,
    poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
) -> Poll<T> {
    if BUDGET.get().left == 0 {
        refuse(cx.waker());
        return Poll::Pending;
    }
    let result = poll(cx);
    let budget = BUDGET.get();
    if result.is_ready() && budget.left != UNLIMITED {
        BUDGET.set(Budget { left: budget.left.saturating_sub(1), ..budget });
    }
    result
}

/// The count wraps on purpose. A poll that is refused 65,536 times is not going to yield: it runs
/// another executor, which would spin for ever without new top-ups.
#[cold]
fn refuse(waker: &Waker) {
    let refusals = BUDGET.get().refusals;
    let left = if refusals < TOP_UPS { TOP_UP } else { 0 };
    BUDGET.set(Budget { left, refusals: refusals.wrapping_add(1) });
    waker.wake_by_ref();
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
