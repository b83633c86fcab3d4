//! All that a thread knows about its runtime, in one value.
//!
//! The context owns the default loop through its executor. The loop's own layer keeps only a weak
//! reference to it, beside the paused clock, since the C library has no executor: see `event::thread`.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::{Rc, Weak};

use super::allocator::Allocator;
use super::executor::Executor;
use super::id::ExecutorId;
use super::inbox;
#[cfg(all(test, loom))]
use super::model::thread_local;
use super::run::{Parent, Run, RunState};
use super::run_queue::{QueueSlot, RunQueue};
use super::table::Table;
use crate::Priority;
use crate::event::Loop;
use crate::fairness::{Budget, Slice};
use crate::sorted_map::SortedMap;
use crate::sys::fork::Process;

pub(crate) struct Context {
    // These live as long as the executor. They lie here, not in it, so that a wake or a spawn
    // reaches them in one step.
    pub(super) executor: RefCell<Option<Rc<Executor>>>,
    pub(super) tasks: Table,
    /// The queues that tasks share, by priority. That of sdev's own tasks has none.
    pub(super) queues: RefCell<SortedMap<Option<Priority>, Weak<RunQueue>>>,
    pub(super) allocator: Allocator,

    // These belong to the task that is being polled.
    pub(super) running: QueueSlot,
    pub(super) slice: Slice,
    pub(super) budget: Cell<Budget>,

    // These begin and end with a run.
    pub(super) run: RefCell<RunState>,
    /// The program's default for timers in microseconds, or zero if it has set none.
    pub(crate) timer_accuracy: Cell<u64>,

    /// While a hosted tokio shares this thread: when it last polled the kernel, in microseconds of
    /// uptime.
    #[cfg(feature = "tokio")]
    pub(crate) tokio_polled_at: Cell<Option<u64>>,
    /// A task waits for tokio's next poll of the kernel, so the loop's turn must end.
    #[cfg(feature = "tokio")]
    pub(crate) is_tokio_turn_wanted: Cell<bool>,

    /// Set while this thread works for another's loop.
    pub(super) parent: RefCell<Option<Parent>>,
    pub(super) runs_begun: Cell<u64>,
    /// How often a future has had to wait here while nobody ran the loop.
    pub(super) unattended_waits: Cell<u32>,
}

thread_local! {
    /// It has no destructor, so it is cheap to reach and works while the thread ends. `lifecycle`
    /// has the thread-local that empties it.
    static CONTEXT: ManuallyDrop<Context> = const {
        ManuallyDrop::new(Context {
            executor: RefCell::new(None),
            tasks: Table::new(),
            queues: RefCell::new(SortedMap::new()),
            allocator: Allocator::new(),
            running: QueueSlot::new(),
            slice: Slice::new(),
            budget: Cell::new(Budget::UNLIMITED),
            run: RefCell::new(RunState::Never),
            timer_accuracy: Cell::new(0),
            #[cfg(feature = "tokio")]
            tokio_polled_at: Cell::new(None),
            #[cfg(feature = "tokio")]
            is_tokio_turn_wanted: Cell::new(false),
            parent: RefCell::new(None),
            runs_begun: Cell::new(0),
            unattended_waits: Cell::new(0),
        })
    };
}

#[inline(always)]
#[allow(unsafe_code, reason = "`LocalKey::with` is not inlined around a closure of any size")]
pub(crate) fn with<T>(visit: impl FnOnce(&Context) -> T) -> T {
    let context = CONTEXT.with(|context| &raw const **context);
    // SAFETY: it has no destructor, so it lasts as long as this thread, and so longer than this call.
    visit(unsafe { &*context })
}

/// This thread's executor, unless it came through a fork.
#[inline(always)]
pub(crate) fn executor() -> Option<Rc<Executor>> {
    with(|context| context.executor.borrow().clone()).filter(|it| !it.event_loop.is_inherited())
}

/// The executor with this id, if this is its thread.
#[inline]
pub(crate) fn executor_if(id: ExecutorId) -> Option<Rc<Executor>> {
    executor().filter(|executor| executor.id == id)
}

/// Runs `message` on an executor's thread: at once if that is this one. If the executor is gone, or
/// goes first, the message is dropped.
#[inline]
pub(crate) fn run_on(id: ExecutorId, message: impl FnOnce(&Executor) + Send + 'static) {
    match executor_if(id) {
        Some(executor) => message(&executor),
        None => inbox::send(id, Box::new(move || _ = executor_if(id).map(|it| message(&it)))),
    }
}

/// The queue of the task that is being polled.
#[inline]
pub(super) fn running_queue() -> Option<Rc<RunQueue>> {
    with(|context| context.running.get()).filter(|queue| queue.owner.is_current())
}

/// The priority of the task that is running, or [`Priority::NORMAL`] outside any.
pub fn current_priority() -> Priority {
    running_queue().map_or(Priority::NORMAL, |queue| queue.priority)
}

/// How many tasks this thread has, and how many polls it has made.
pub(crate) fn task_counts() -> (usize, u64) {
    let has_tasks = executor().is_some();
    with(|context| (if has_tasks { context.tasks.len() } else { 0 }, context.slice.polls()))
}

/// The run that this thread is in, unless it came through a fork.
pub(crate) fn run() -> Option<Rc<Run>> {
    with(|context| match &*context.run.borrow() {
        RunState::Entered(run) if run.owner.is_current() => Some(Rc::clone(run)),
        _ => None,
    })
}

/// Whether this thread's loop is being run, somewhere up the stack: by a run, or by the program's
/// own call of `Loop::run` or the like.
pub(crate) fn is_loop_running() -> bool {
    run().is_some_and(|run| run.is_driving.get())
        || Loop::existing_thread_default().is_some_and(|it| it.is_stepping())
}

/// The loop that this thread works for, unless it is running one of its own.
pub(crate) fn parent() -> Option<Parent> {
    parent_even_in_a_run().filter(|_| run().is_none() && !is_loop_running())
}

/// The loop that this thread works for, unless that was left behind by a fork.
pub(super) fn parent_even_in_a_run() -> Option<Parent> {
    with(|context| context.parent.borrow().clone()).filter(|parent| parent.owner.is_current())
}

/// The parent of work that this thread hands to another.
pub(crate) fn parent_for_work() -> Option<Parent> {
    if let Some(parent) = parent() {
        return Some(Parent { is_tokio_thread: false, ..parent });
    }
    let (run, executor) = (run(), executor()?.id);
    let runtime = run.as_ref().and_then(|run| run.runtime.as_ref()).map(|it| it.shared.clone());
    let (run, owner) = (run.map(|run| run.serial), Process::current().ok()?);
    Some(Parent { executor, owner, run, runtime, is_tokio_thread: false })
}

/// Makes a thread that is in no run seem never to have had one.
pub(super) fn forget_past_runs() {
    with(|context| {
        context.run.take();
        context.unattended_waits.take();
    });
}

/// Makes this thread work for `parent`, and gives the one before.
pub(crate) fn set_parent(parent: Option<Parent>) -> Option<Parent> {
    with(|context| context.parent.replace(parent))
}
