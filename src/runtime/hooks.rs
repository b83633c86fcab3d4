//! Futures that run when the program shuts down.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::panic::Location;
use std::pin::Pin;

use crate::Priority;
use crate::task::{self, JoinHandle};

struct Hook {
    future: Pin<Box<dyn Future<Output = ()>>>,
    location: &'static Location<'static>,
}

type Hooks = BTreeMap<Priority, Vec<Hook>>;

thread_local! {
    /// `None` unless a runtime is there to run them. It has no destructor, which `process::exit`
    /// would run in the middle of a task.
    static HOOKS: ManuallyDrop<RefCell<Option<Hooks>>> =
        const { ManuallyDrop::new(RefCell::new(None)) };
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
    let refused = HOOKS.with(|hooks| match &mut *hooks.borrow_mut() {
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
    HOOKS.with(|hooks| hooks.replace(Some(Hooks::new())));
}

pub(super) fn close() {
    let unstarted = HOOKS.with(|hooks| hooks.take()).unwrap_or_default();
    unstarted.into_values().flatten().for_each(|hook| task::discard(Ok(hook)));
}

pub(super) fn any() -> bool {
    HOOKS.with(|hooks| hooks.borrow().as_ref().is_some_and(|hooks| !hooks.is_empty()))
}

/// Spawns the most urgent hooks that are left.
pub(super) fn start_next() -> Option<Vec<JoinHandle<()>>> {
    let (priority, group) = HOOKS.with(|hooks| hooks.borrow_mut().as_mut()?.pop_first())?;
    // A large priority says "late", and must not let ordinary tasks starve the hook.
    let builder = task::Builder::new().name("exit hook").priority(priority.min(Priority::NORMAL));
    Some(group.into_iter().map(|it| builder.clone().spawn_at(it.future, it.location)).collect())
}
