//! Putting tasks on run queues, and polling them from there.

use std::cell::{Cell, OnceCell};
use std::rc::{Rc, Weak};
use std::task::Waker;
use std::time::Duration;
use std::{io, mem};

use super::allocator::Allocator;
use super::cell::{Schedule, Stage, TaskRef, flag};
use super::context::{self, Context};
use super::executor::Executor;
use super::id::TaskId;
use super::join_error::JoinError;
use super::keep_alive::KeepAlive;
use super::label::Label;
use super::list::List;
use super::run_queue::{Members, RunQueue};
use super::{tidy, unclaimed, waker};
use crate::event::Clock;
use crate::event::clock::uptime;
use crate::event::node::Class;
use crate::fairness::Budget;
use crate::sys::fork::Process;
use crate::{Priority, report};

/// Gives a task what it needs of its thread's context.
pub(super) struct ThisThread;

impl Schedule for ThisThread {
    #[inline]
    fn waker(task: &TaskRef) -> Waker {
        waker::of(task.id.get())
    }

    fn label(task: &TaskRef) -> Label {
        context::with(|context| context.tasks.label(task))
    }

    #[inline]
    fn discard<T>(result: Result<T, JoinError>) {
        unclaimed::discard(result);
    }

    #[inline(never)]
    fn remove(task: &TaskRef) {
        context::with(|context| remove(context, task));
    }

    #[inline]
    fn with_allocator<T>(visit: impl FnOnce(&Allocator) -> T) -> T {
        context::with(|context| visit(&context.allocator))
    }
}

/// The queue for a task, which is made if need be.
pub(super) fn queue_for(
    executor: &Rc<Executor>,
    priority: Priority,
    members: Members,
) -> io::Result<Rc<RunQueue>> {
    let key = match members {
        Members::Shared => Some(priority),
        Members::Internal => None,
        Members::RateLimited(_) => return make_queue(executor, priority, members, None),
    };
    if let Some(queue) = context::with(|it| it.queues.borrow().get(&key).and_then(Weak::upgrade)) {
        return Ok(queue);
    }
    let queue = make_queue(executor, priority, members, Some(Listing(key)))?;
    context::with(|context| context.queues.borrow_mut().insert(key, Rc::downgrade(&queue)));
    Ok(queue)
}

/// Takes a queue that is gone out of the context's map.
struct Listing(Option<Priority>);

impl Drop for Listing {
    fn drop(&mut self) {
        context::with(|context| {
            let mut queues = context.queues.borrow_mut();
            if queues.get(&self.0).is_some_and(|queue| queue.strong_count() == 0) {
                queues.remove(&self.0);
            }
        });
    }
}

fn make_queue(
    executor: &Rc<Executor>,
    priority: Priority,
    members: Members,
    listing: Option<Listing>,
) -> io::Result<Rc<RunQueue>> {
    let queue = Rc::new(RunQueue {
        ready: List::default(),
        is_triggered: Cell::new(false),
        tag: executor.id.tag(),
        owner: Process::current()?,
        priority,
        members,
        source: OnceCell::new(),
        executor: Rc::clone(executor),
    });
    let class = if members == Members::Internal { Class::Internal } else { Class::Tasks };
    let (weak, guards) = (Rc::downgrade(&queue), (listing, KeepAlive::new(executor)));
    let source = executor.event_loop.add_tasks(class, move || {
        // The queue owns the source, and so these go when the queue does.
        let _owned_by_the_source = &guards;
        weak.upgrade().inspect(|queue| context::with(|context| run_slice(context, queue)));
    })?;
    source.set_priority(priority)?;
    if let Members::RateLimited(limit) = members {
        source.set_rate_limit(Some(limit))?;
    }
    queue.source.get_or_init(|| source);
    Ok(queue)
}

/// Adds a new task to the table and schedules it. Gives `false` if the table is full.
#[inline(always)]
pub(super) fn admit(task: &TaskRef, queue: Rc<RunQueue>) -> bool {
    let tag = queue.tag;
    context::with(
        #[inline(always)]
        |context| context.tasks.insert(task, tag),
    ) && {
        let must_trigger = queue.push(task);
        // A new task has no queue to drop.
        mem::forget(task.queue.replace(Some(queue)));
        if must_trigger {
            task.trigger_queue();
        }
        true
    }
}

/// Takes out a task that has just finished.
#[inline(always)]
fn remove(context: &Context, task: &TaskRef) {
    context.tasks.remove(task);
    task.queue.replace(None);
}

/// Polls a queue's tasks for one slice. `fairness` has the rule.
fn run_slice(context: &Context, queue: &Rc<RunQueue>) {
    let (event_loop, slice) = (&queue.executor.event_loop, &context.slice);
    let stall_warning = event_loop.stall_warning();
    let is_plain = stall_warning.is_none() && !queue.is_rate_limited();
    let mut first_to_yield = None;
    slice.begin(event_loop.slice_info());
    context.running.replace(Some(Rc::clone(queue)));
    while let Some(task) = queue.ready.pop() {
        context.budget.set(Budget::FULL);
        if is_plain {
            poll_or_cancel(context, &task);
        } else {
            poll_and_time(context, &task, stall_warning);
            if queue.is_rate_limited() {
                slice.count_poll();
                break;
            }
        }
        let is_check_due = slice.count_poll();
        if is_check_due && !queue.ready.is_empty() {
            if slice.ends_for_yield() && is_round_over(queue, &task, &mut first_to_yield) {
                break;
            }
            if slice.is_over(uptime) {
                break;
            }
        }
        // A task that forks comes back here in both processes.
        if event_loop.is_interrupted() || !queue.owner.is_current() {
            break;
        }
    }
    if slice.ends_for_yield() {
        event_loop.require_poll();
    }
    context.budget.set(Budget::UNLIMITED);
    context.running.replace(None);
    queue.is_triggered.set(false);
    if !queue.ready.is_empty() {
        queue.trigger();
    }
    tidy::after_slice(context, &queue.executor);
}

/// Whether the first task that yielded in this slice is next, or has left the queue.
fn is_round_over(queue: &RunQueue, polled: &TaskRef, first_to_yield: &mut Option<TaskRef>) -> bool {
    let task = first_to_yield.get_or_insert_with(|| polled.clone());
    queue.ready.is_first(task) || task.queue.with(|it| std::ptr::eq(&**it, queue)) != Some(true)
}

#[inline(always)]
fn poll_or_cancel(context: &Context, task: &TaskRef) {
    if task.is(flag::ABORTED) {
        task.cancel(JoinError::cancelled());
    } else {
        task.polls.set(task.polls.get().wrapping_add(1));
        if task.poll() {
            remove(context, task);
        }
    }
}

#[cold]
fn poll_and_time(context: &Context, task: &TaskRef, threshold: Option<Duration>) {
    // Read first, since a task that finishes takes its name along.
    let (label, start) = (ThisThread::label(task), Clock::Monotonic.kernel_now());
    poll_or_cancel(context, task);
    let held = Clock::Monotonic.kernel_now() - start;
    if threshold.is_some_and(|threshold| held > threshold) {
        report::warning!("{label} held the loop for {held:?}");
    }
}

/// Has a task dropped at its next turn, which it takes at `urgency` if its own priority is less
/// urgent. Otherwise whoever waits for its end would be starved along with it.
pub(super) fn abort(task: &TaskRef, urgency: Priority) {
    task.set(flag::ABORTED);
    // The window of a rate limit may never end.
    let is_slow = |queue: &Rc<RunQueue>| urgency < queue.priority || queue.is_rate_limited();
    if let Some(slow) = task.queue.get().filter(is_slow)
        && slow.owner.is_current()
        && !slow.executor.is_closing.get()
        && let Ok(quick) = queue_for(&slow.executor, slow.priority.min(urgency), Members::Shared)
    {
        transfer(task, &slow, quick);
    }
    task.schedule();
}

pub(super) fn abort_by_id(id: TaskId, urgency: Priority) {
    let task = context::with(|context| context.tasks.with_task(id, TaskRef::clone));
    task.inspect(|task| abort(task, urgency));
}

/// Drops a task at once, unless it is being polled.
pub(super) fn cancel_by_id(id: TaskId) {
    let task = context::with(|context| context.tasks.with_task(id, TaskRef::clone));
    task.inspect(|task| task.cancel(JoinError::cancelled()));
}

pub(super) fn set_priority(task: &TaskRef, priority: Priority) -> io::Result<()> {
    if let Some(old) = task.queue.get().filter(|old| old.priority != priority) {
        // The context's queues are the child's own in a forked child.
        old.owner.check_current()?;
        transfer(task, &old, queue_for(&old.executor, priority, old.members)?);
    }
    Ok(())
}

fn transfer(task: &TaskRef, from: &RunQueue, to: Rc<RunQueue>) {
    task.queue.replace(Some(to));
    if task.scheduled.get() {
        from.ready.remove(task);
        task.schedule();
    }
}

/// Whether this task is being polled or dropped, somewhere up the stack.
pub(crate) fn is_running(id: TaskId) -> bool {
    context::with(|context| context.tasks.with_task(id, |task| task.stage()))
        == Some(Stage::Running)
}
