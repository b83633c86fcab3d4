//! Where a runtime's shutdown stands, and what it has yet to run.

use std::cell::{Cell, RefCell};
use std::panic::Location;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use crate::Priority;
use crate::sorted_map::SortedMap;
use crate::task::run::SharedState;
use crate::task::{TaskId, context};

/// The phases, in their order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    /// The shutdown has not begun.
    Running,
    /// Each task that awaits `shutdown()` gets its poll.
    Notifying,
    /// `main` may finish, if it knows about the shutdown.
    DrainingMain,
    /// The exit hooks run, one priority at a time.
    Hooks,
    /// Work that holds a `ShutdownGuard` may finish, with the loop's help.
    Guards,
    DroppingTasks,
    ExitSources,
    /// The same for guarded work that destructors and exit sources began. The loop is gone by now.
    LastGuards,
    Done,
}

pub(super) struct Hook {
    pub(super) future: Pin<Box<dyn Future<Output = ()>>>,
    pub(super) location: &'static Location<'static>,
}

pub(in crate::runtime) struct State {
    pub(super) phase: Cell<Phase>,
    pub(super) hooks: RefCell<SortedMap<Priority, Vec<Hook>>>,
    pub(in crate::runtime) main: Cell<Option<TaskId>>,
    pub(super) main_location: &'static Location<'static>,
    pub(in crate::runtime) shared: Arc<SharedState>,
}

impl State {
    pub(in crate::runtime) fn new(main_location: &'static Location<'static>) -> Self {
        Self {
            phase: Cell::new(Phase::Running),
            hooks: RefCell::default(),
            main: Cell::default(),
            main_location,
            shared: Arc::default(),
        }
    }

    /// That of the runtime which this thread is in.
    pub(super) fn current() -> Option<Rc<Self>> {
        Rc::clone(&context::run()?.runtime.as_ref()?.shutdown).downcast().ok()
    }

    pub(super) fn has_hooks(&self) -> bool {
        !self.hooks.borrow().is_empty()
    }
}
