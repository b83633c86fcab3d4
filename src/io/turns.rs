//! Waking a crowd that waits on one descriptor by turns, so that an event costs O(1).
//!
//! An edge wakes the most urgent waiter. That one may have given up, may leave data behind, or may
//! hold its future without polling it. So a small task follows it in the run queue, and wakes twice
//! as many others if the descriptor is still ready.

use std::io::ErrorKind::WouldBlock;
use std::sync::Arc;

use super::check_ready;
use super::registration::{Direction, Shared};
use crate::sync::lock;
use crate::task::Builder;

/// Up to this many, waking them all costs less than taking turns.
pub(super) const FEW: usize = 3;

/// Wakes the next `count` waiters of the round, and sees to it that the others follow if need be.
pub(super) fn pass(shared: Arc<Shared>, direction: Direction, count: usize) {
    let mut state = lock(&shared.state);
    let waiters = state.waiters(direction);
    let woken: Vec<_> = std::iter::from_fn(|| waiters.take_next()).take(count).collect();
    drop(state);
    // Those who are left are no more urgent than this, so none of them is held up by the follow-up.
    let priority = woken.get(count - 1).map(|&(priority, _)| priority);
    woken.into_iter().for_each(|(_, waker)| waker.wake());
    if let Some(priority) = priority {
        let edges = shared.edges(direction);
        let follow_up = FollowUp { shared: Some(shared), direction, count, edges };
        Builder::new().priority(priority).spawn_quietly(async move { follow_up.run() });
    }
}

struct FollowUp {
    /// `None` once it has run.
    shared: Option<Arc<Shared>>,
    direction: Direction,
    count: usize,
    edges: u32,
}

impl FollowUp {
    fn run(mut self) {
        if let Some(shared) = self.shared.take().filter(|it| self.may_be_ready(it)) {
            // After another edge, what is ready may be new, and no sign that we woke too few.
            let is_backlog = shared.edges(self.direction) == self.edges;
            pass(shared, self.direction, if is_backlog { 2 * self.count } else { 1 });
        }
    }

    fn may_be_ready(&self, shared: &Shared) -> bool {
        let mut state = lock(&shared.state);
        // The value inside an `Async` may have a buffer, of which the kernel knows nothing.
        if !shared.is_socket() && !state.waiters(self.direction).has_new_arrivals() {
            return true;
        }
        let checked =
            state.descriptor.fd().map(|fd| check_ready(fd, shared.interest(self.direction)));
        !matches!(checked, Some(Err(error)) if error.kind() == WouldBlock)
    }
}

/// The loop is closing, and some of the waiters may belong to another.
impl Drop for FollowUp {
    fn drop(&mut self) {
        self.shared.take().inspect(|shared| shared.wake_all(self.direction));
    }
}
