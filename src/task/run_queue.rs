//! The tasks of one priority that wait for a poll. Each queue is a source of the loop.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::mem::ManuallyDrop;
use std::ptr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use super::cell::{TaskRef, mark};
use super::executor::Executor;
use super::inbox::Tag;
use super::label::Label;
use super::list::List;
#[cfg(all(test, loom))]
use super::model::thread_local;
use super::{JoinError, budget};
use crate::Priority;
use crate::event::kind::tasks::Tasks;
use crate::event::node::Class;
use crate::event::{Clock, RateLimit, Source};
use crate::sys::fork::Process;

thread_local! {
    /// The queue whose tasks are being polled.
    static RUNNING: ManuallyDrop<Cell<Option<Rc<RunQueue>>>> =
        const { ManuallyDrop::new(Cell::new(None)) };
}

/// The queues that tasks share.
#[derive(Default)]
pub(super) struct Queues {
    by_priority: RefCell<BTreeMap<Priority, Weak<RunQueue>>>,
    chores: RefCell<Weak<RunQueue>>,
}

/// Lives for as long as a task belongs to it, and holds the executor meanwhile.
pub(super) struct RunQueue {
    /// Some may have finished since they joined it.
    ready: List,
    /// The source is pending, or running and will look at the list again.
    triggered: Cell<bool>,
    pub(super) tag: Tag,
    owner: Process,
    pub(super) priority: Priority,
    /// A task with a rate limit has a queue of its own, which polls once in each dispatch.
    pub(super) rate_limit: Option<RateLimit>,
    source: OnceCell<Source<Tasks>>,
    pub(super) executor: Rc<Executor>,
}

/// A copy of what a cell holds.
#[inline]
pub(super) fn peek<T: Clone>(cell: &Cell<Option<T>>) -> Option<T> {
    let value = cell.take();
    // Nothing has touched the cell since, so there is nothing to drop.
    std::mem::forget(cell.replace(value.clone()));
    value
}

impl RunQueue {
    /// The queue of the task that is being polled.
    #[inline]
    pub(super) fn running() -> Option<Rc<Self>> {
        RUNNING.with(|running| peek(running)).filter(|queue| queue.owner.is_current())
    }

    pub(super) fn find_or_make(
        executor: &Rc<Executor>,
        priority: Priority,
        rate_limit: Option<RateLimit>,
    ) -> io::Result<Rc<Self>> {
        let shared = &executor.queues.by_priority;
        let found = shared.borrow().get(&priority).and_then(Weak::upgrade);
        if let Some(queue) = found.filter(|_| rate_limit.is_none()) {
            return Ok(queue);
        }
        let queue = Self::make(executor, Class::Tasks, priority, rate_limit)?;
        if rate_limit.is_none() {
            shared.borrow_mut().insert(priority, Rc::downgrade(&queue));
        }
        Ok(queue)
    }

    pub(super) fn for_chores(executor: &Rc<Executor>) -> io::Result<Rc<Self>> {
        if let Some(queue) = executor.queues.chores.borrow().upgrade() {
            return Ok(queue);
        }
        let queue = Self::make(executor, Class::Chores, Priority::FIRST, None)?;
        executor.queues.chores.replace(Rc::downgrade(&queue));
        Ok(queue)
    }

    fn make(
        executor: &Rc<Executor>,
        class: Class,
        priority: Priority,
        rate_limit: Option<RateLimit>,
    ) -> io::Result<Rc<Self>> {
        let owner = Process::current()?;
        executor.hold();
        let queue = Rc::new(Self {
            ready: List::default(),
            triggered: Cell::new(false),
            tag: executor.home.tag(),
            owner,
            priority,
            rate_limit,
            source: OnceCell::new(),
            executor: Rc::clone(executor),
        });
        let weak = Rc::downgrade(&queue);
        let source = executor
            .event_loop
            .add_tasks(class, move || drop(weak.upgrade().inspect(Self::run)))?;
        source.set_priority(priority)?;
        if rate_limit.is_some() {
            source.set_rate_limit(rate_limit)?;
        }
        let _ = queue.source.set(source);
        Ok(queue)
    }

    /// Queues a task, and tells whether `trigger` must follow.
    #[inline]
    #[must_use]
    pub(super) fn push(&self, task: &TaskRef) -> bool {
        self.ready.push(task);
        !self.triggered.get()
    }

    pub(super) fn withdraw(&self, task: &TaskRef) {
        self.ready.remove(task);
    }

    #[inline(never)]
    pub(super) fn trigger(&self) {
        self.triggered.set(true);
        self.source.get().inspect(|source| self.executor.event_loop.trigger(source));
        self.executor.alert_outer_loop();
    }

    fn run(self: &Rc<Self>) {
        let event_loop = &self.executor.event_loop;
        let (slice, stall_warning) = (crate::fairness::Slice::new(), event_loop.stall_warning());
        slice.begin(event_loop.turn());
        let is_plain = stall_warning.is_none() && self.rate_limit.is_none();
        RUNNING.with(|running| running.set(Some(Rc::clone(self))));
        while let Some(task) = self.ready.pop() {
            budget::refill();
            if is_plain {
                take_turn(&task);
            } else {
                take_timed_turn(&task, stall_warning);
                if self.rate_limit.is_some() {
                    break;
                }
            }
            if event_loop.is_interrupted()
                || (slice.count_poll() && slice.is_over(crate::event::clock::uptime))
                || !self.owner.is_current()
            {
                break;
            }
        }
        budget::lift();
        RUNNING.with(|running| running.take());
        self.triggered.set(false);
        if !self.ready.is_empty() {
            self.trigger();
        }
    }
}

#[inline]
fn take_turn(task: &TaskRef) {
    if task.is(mark::ABORTED) {
        task.cancel(JoinError::cancelled());
    } else {
        task.polls.set(task.polls.get().wrapping_add(1));
        task.poll();
    }
}

#[cold]
fn take_timed_turn(task: &TaskRef, threshold: Option<Duration>) {
    // A task that finishes takes its name along.
    let (label, start) = (Label::of(task), Clock::Monotonic.kernel_now());
    take_turn(task);
    let held = Clock::Monotonic.kernel_now() - start;
    if threshold.is_some_and(|threshold| held > threshold) {
        log::warn!("{label} held the loop for {held:?}");
    }
}

impl Drop for RunQueue {
    fn drop(&mut self) {
        let mut shared = self.executor.queues.by_priority.borrow_mut();
        if shared.get(&self.priority).is_some_and(|queue| ptr::eq(queue.as_ptr(), self)) {
            shared.remove(&self.priority);
        }
        drop(shared);
        self.source.take();
        self.executor.release();
    }
}
