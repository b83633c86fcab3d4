//! What belongs to one run of a loop: one call of `block_on`, or the whole life of a runtime.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::panic::Location;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Condvar, Mutex};
use std::task::Waker;

use slab::Slab;

use super::id::ExecutorId;
use super::join_error::JoinError;
use crate::sys::fork::Process;

/// Whether a thread is inside a run.
#[derive(Clone, Default)]
pub(super) enum RunState {
    /// Nothing suggests that this thread will ever run a loop.
    #[default]
    Never,
    /// A `block_on` has returned. What it left in place waits for the next.
    Between,
    Entered(Rc<Run>),
}

pub(crate) struct Run {
    /// Tells this run from the thread's others.
    pub(crate) serial: u64,
    pub(super) owner: Process,
    /// The run is turning the loop, so no other may begin.
    pub(super) is_driving: Cell<bool>,
    /// The first panic that no handle took.
    pub(crate) unjoined_panic: RefCell<Option<JoinError>>,
    /// `None` under `block_on`.
    pub(crate) runtime: Option<RuntimeState>,
}

/// What only a runtime's run has.
pub(crate) struct RuntimeState {
    pub(crate) shared: Arc<SharedState>,
    /// The shutdown's state machine, whose type belongs to a later layer.
    pub(crate) shutdown: Rc<dyn Any>,
}

/// The part of a runtime that other threads can see.
#[derive(Default)]
pub(crate) struct SharedState {
    /// The shutdown has begun.
    pub(crate) is_stopping: AtomicBool,
    /// `main` knows about the shutdown, and so is to be waited for.
    pub(crate) main_drains: AtomicBool,
    /// The code of another thread's `exit`, until the loop has heard of it.
    pub(crate) unheard_exit: Mutex<Option<i32>>,
    pub(super) guards: Mutex<Guards>,
    pub(super) guards_gone: Condvar,
}

/// The live `ShutdownGuard`s.
#[derive(Default)]
pub(super) struct Guards {
    pub(super) taken_at: Slab<&'static Location<'static>>,
    /// How often the shutdown has begun to wait while tasks run.
    pub(super) waits: u64,
    /// How many are left of those that were taken before the latest such wait.
    pub(super) awaited: usize,
    /// Woken when the last of those goes.
    pub(super) waiter: Option<Waker>,
    /// A thread waits for all of them. Otherwise drops spare themselves a system call.
    pub(super) is_thread_waiting: bool,
    /// The shutdown has waited for the last time.
    pub(super) is_too_late: bool,
}

/// The loop for which another thread works: that which submitted its job, or which hosts its tokio.
#[derive(Clone)]
pub(crate) struct Parent {
    pub(crate) executor: ExecutorId,
    pub(super) owner: Process,
    /// The serial of the run that was under way, if any was.
    pub(crate) run: Option<u64>,
    pub(crate) runtime: Option<Arc<SharedState>>,
    /// The thread is tokio's, and so will never run a loop of its own unless it says so.
    pub(crate) is_tokio_thread: bool,
}
