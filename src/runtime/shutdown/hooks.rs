//! Futures that run when the program shuts down.

use std::panic::Location;

use super::state::{Hook, Phase, State};
use crate::task::label::summary;
use crate::task::{self, JoinHandle, context};
use crate::{Priority, report};

/// Runs `hook` when the program shuts down, while tasks, I/O and timers still work.
///
/// Hooks of one priority run together, after all the more urgent ones have finished. Those that
/// are unfinished at the [deadline](crate::runtime::Builder::exit_deadline) are dropped, and a warning says where they were added. A panic in one is
/// that of a detached task, and the others still run.
///
/// # Panics
///
/// Outside [`#[sdev::main]`](crate::main), [`#[sdev::test]`](crate::test) and
/// [`Builder::run`](crate::runtime::Builder::run), where nothing would run the hook. So also on
/// any other thread: go through a [`Handle`](crate::task::Handle) from there.
#[track_caller]
pub fn on_exit(priority: Priority, hook: impl Future<Output = ()> + 'static) {
    let hook = Hook { future: Box::pin(hook), location: Location::caller() };
    assert!(
        context::parent().is_none(),
        "on_exit belongs on the loop's thread: call it in a task of sdev::task::Handle::spawn"
    );
    let state = State::current().expect(
        "on_exit needs a loop that shuts down: use #[sdev::main] or runtime::Builder, not block_on",
    );
    if state.phase.get() < Phase::DroppingTasks {
        state.hooks.borrow_mut().get_or_default(priority).push(hook);
    } else {
        // A destructor may come too late, which is no mistake of its author's.
        report::warning!("the exit hook added at {} comes too late to run", hook.location);
    }
}

/// Spawns the most urgent hooks that are left, and gives each with the place where it was added.
pub(super) fn start_most_urgent(
    state: &State,
) -> Option<Vec<(JoinHandle<()>, &'static Location<'static>)>> {
    let (priority, group) = state.hooks.borrow_mut().pop_first()?;
    // A large priority says "late", and must not let ordinary tasks starve the hook.
    let builder = task::Builder::new().name("exit hook").priority(priority.min(Priority::NORMAL));
    let start = |Hook { future, location }| {
        let hook = builder.clone().spawn_at(future, location);
        (hook, location)
    };
    Some(group.into_iter().map(start).collect())
}

pub(super) fn drop_unstarted(state: &State) {
    let hooks: Vec<_> = state.hooks.take().into_entries().flat_map(|(_, group)| group).collect();
    if !hooks.is_empty() {
        let places = summary(hooks.iter().map(|hook| hook.location));
        report::warning!("the shutdown had no time left for the exit hooks added at {places}");
    }
    hooks.into_iter().for_each(|hook| task::discard(Ok(hook)));
}
