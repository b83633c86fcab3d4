//! Futures that run when the program shuts down.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::Location;
use std::pin::Pin;

use crate::Priority;
use crate::task::{self, JoinHandle};

struct Hook {
    future: Pin<Box<dyn Future<Output = ()>>>,
    location: &'static Location<'static>,
}

thread_local! {
    /// `None` unless a runtime is there to run them.
    static HOOKS: RefCell<Option<BTreeMap<Priority, Vec<Hook>>>> = const { RefCell::new(None) };
}

/// Runs `hook` when the program shuts down, while tasks, I/O and timers still work.
///
/// Hooks of one priority run together, after all the more urgent ones have finished. Those that
/// are unfinished at the [deadline](super::Builder::exit_deadline) are dropped. A panic in one is
/// that of a detached task, and the others still run.
///
/// # Panics
///
/// Outside [`#[sdev::main]`](crate::main), [`#[sdev::test]`](crate::test) and
/// [`Builder::run`](super::Builder::run), where nothing would run the hook.
#[track_caller]
pub fn on_exit(priority: Priority, hook: impl Future<Output = ()> + 'static) {
    let hook = Hook { future: Box::pin(hook), location: Location::caller() };
    let refused = HOOKS.with_borrow_mut(|hooks| match hooks {
        Some(hooks) => {
            hooks.entry(priority).or_default().push(hook);
            None
        }
        None => Some(hook),
    });
    // A destructor may come too late, which is no mistake of its author's.
    assert!(
        refused.is_none() || super::shutdown::MAIN.get().is_some(),
        "on_exit needs a loop that shuts down: use #[sdev::main] or runtime::Builder, not block_on"
    );
}

pub(super) fn open() {
    HOOKS.set(Some(BTreeMap::new()));
}

pub(super) fn close() {
    HOOKS.take();
}

pub(super) fn any() -> bool {
    HOOKS.with_borrow(|hooks| hooks.as_ref().is_some_and(|hooks| !hooks.is_empty()))
}

/// Spawns the most urgent hooks that are left.
pub(super) fn start_next() -> Option<Vec<JoinHandle<()>>> {
    let (priority, group) = HOOKS.with_borrow_mut(|hooks| hooks.as_mut()?.pop_first())?;
    // A large priority says "late", and must not let ordinary tasks starve the hook.
    let builder = task::Builder::new().name("exit hook").priority(priority.min(Priority::NORMAL));
    Some(group.into_iter().map(|it| builder.clone().spawn_at(it.future, it.location)).collect())
}
