//! The ways in which a future makes way for others. The rule is in `fairness`.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use super::context;
use crate::fairness::CachedReadiness;

/// Polls an operation unless the task must yield first. Only one that is ready costs anything.
#[inline]
pub(crate) fn spend<T>(
    cx: &mut Context<'_>,
    poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
) -> Poll<T> {
    if context::with(|context| context.budget.get().is_spent()) {
        refuse(cx.waker());
        return Poll::Pending;
    }
    // One of tokio's tasks has tokio's budget instead.
    #[cfg(feature = "tokio")]
    let in_tokio = match context::with(|context| context.budget.get().is_unlimited()) {
        true => Some(std::task::ready!(tokio::task::coop::poll_proceed(cx))),
        false => None,
    };
    let result = poll(cx);
    if result.is_ready() {
        context::with(|context| context.budget.set(context.budget.get().after_operation()));
        #[cfg(feature = "tokio")]
        in_tokio.inspect(|budget| budget.made_progress());
    }
    result
}

#[cold]
fn refuse(waker: &Waker) {
    context::with(|context| context.budget.set(context.budget.get().after_refusal()));
    give_way(waker);
}

/// Whether a descriptor may be taken for not ready without asking the kernel. If so, that is noted
/// for the timers in the same poll. See `io::registration`.
#[inline]
pub(crate) fn use_cached_readiness(waker: &Waker) -> bool {
    can_yield(waker) && !crate::event::clock::is_paused() && {
        context::with(|context| {
            let mut budget = context.budget.get();
            budget.cached_readiness = budget.cached_readiness.max(CachedReadiness::OfLastPoll);
            context.budget.set(budget);
        });
        true
    }
}

/// The loop has only now begun to watch a descriptor, which may be one that was taken for not ready.
pub(crate) fn note_new_watch() {
    context::with(|context| {
        let mut budget = context.budget.get();
        if budget.cached_readiness != CachedReadiness::Unused {
            budget.cached_readiness = CachedReadiness::Older;
            context.budget.set(budget);
        }
    });
}

#[inline]
pub(crate) fn cached_readiness() -> CachedReadiness {
    context::with(|context| context.budget.get().cached_readiness)
}

/// Whether the caller only peeks, as `now_or_never` does. `will_wake` would not always tell.
#[inline]
pub(super) fn is_noop(waker: &Waker) -> bool {
    waker.data().is_null()
}

/// Whether the caller is one of sdev's tasks and does more than peek, so that it would be polled again
/// after the loop has polled the kernel.
#[inline]
pub(crate) fn can_yield(waker: &Waker) -> bool {
    !is_noop(waker) && !context::with(|context| context.budget.get().is_unlimited())
}

/// Whether the caller does more than peek, on a thread where a hosted tokio is running. Its tasks can
/// [`wait_for_kernel_poll`] too.
#[inline]
pub(crate) fn can_yield_to_tokio(waker: &Waker) -> bool {
    #[cfg(feature = "tokio")]
    if context::with(|context| context.tokio_polled_at.get().is_some()) {
        return !waker.data().is_null() && context::is_loop_running();
    }
    _ = waker;
    false
}

/// Has the task polled again only after the kernel has been.
#[cold]
pub(crate) fn wait_for_kernel_poll(waker: &Waker) {
    // tokio's yield wakes the task once tokio has polled the kernel, which the loop's next turn follows.
    #[cfg(feature = "tokio")]
    if context::with(|context| context.tokio_polled_at.get().is_some()) {
        let _pending =
            std::pin::pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(waker));
        return context::with(|context| context.is_tokio_turn_wanted.set(true));
    }
    context::with(|context| context.slice.end_yield_streak());
    give_way(waker);
}

#[inline]
fn give_way(waker: &Waker) {
    context::with(|context| context.slice.note_yield());
    waker.wake_by_ref();
}

/// Lets the other ready tasks of this priority run first. Less urgent ones still wait.
///
/// Before the task goes on, the loop also asks the kernel for events, so the tasks whose timers are
/// due or whose descriptors are ready run next after it, or before it if they are more urgent. A
/// task that yields over and over has the kernel asked every 200 µs instead.
///
/// ```
/// # sdev::block_on(async {
/// let task = sdev::spawn(async {});
/// sdev::task::yield_now().await;
/// assert!(task.is_finished());
/// # });
/// ```
///
/// # Cancel safety
///
/// Dropping the future loses nothing.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        give_way(cx.waker());
        Poll::Pending
    })
    .await;
}

/// Counts one operation against the task's budget, and yields if that is spent. In a long
/// computation this is much cheaper than [`yield_now`] at every step.
///
/// ```
/// # sdev::block_on(async {
/// let other = sdev::spawn(async {});
/// while !other.is_finished() {
///     sdev::task::consume_budget().await;
/// }
/// # });
/// ```
///
/// # Cancel safety
///
/// Dropping the future loses nothing.
pub async fn consume_budget() {
    cooperative(std::future::ready(())).await;
}

/// Makes `future` count against the task's budget when it completes, as sdev's own futures do.
///
/// Channels and locks spend no budget by themselves, so a task that reads a channel which is never
/// empty would keep the thread for ever.
///
/// ```
/// use futures::StreamExt;
///
/// # sdev::block_on(async {
/// let other = sdev::spawn(async {});
/// let mut endless = futures::stream::repeat(7);
/// while !other.is_finished() {
///     sdev::task::cooperative(endless.next()).await;
/// }
/// # });
/// ```
///
/// # Cancel safety
///
/// That of `future`. The task yields before it is polled, never after it has given its output.
pub fn cooperative<F: Future>(future: F) -> impl Future<Output = F::Output> {
    Cooperative { future }
}

pin_project_lite::pin_project! {
    struct Cooperative<F> {
        #[pin]
        future: F,
    }
}

impl<F: Future> Future for Cooperative<F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        spend(cx, |cx| self.project().future.poll(cx))
    }
}
