//! This thread's unfinished tasks, by the numbers that their wakers carry.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::mem::{self, ManuallyDrop};
use std::rc::Rc;
use std::sync::Arc;

use slab::Slab;

use super::abort::Ticket;
use super::cell::{Stage, TaskRef, mark};
#[cfg(all(test, loom))]
use super::model::thread_local;
use super::run_queue::{RunQueue, peek};
use super::waker::{SLOTS, TaskId};
use super::{JoinError, spare};
use crate::Priority;

/// No task runs while any of this is borrowed.
struct Table {
    tasks: RefCell<Slab<TaskRef>>,
    /// By slot. Few tasks have one, so they take no room in the tasks.
    names: RefCell<BTreeMap<usize, String>>,
    /// Likewise, for the tasks that have an abort handle.
    tickets: RefCell<BTreeMap<usize, Arc<Ticket>>>,
    serial: Cell<u32>,
}

thread_local! {
    /// Apart from the executor and without a destructor, so that a wake reaches it in one step.
    static TABLE: ManuallyDrop<Table> = const {
        ManuallyDrop::new(Table {
            tasks: RefCell::new(Slab::new()),
            names: RefCell::new(BTreeMap::new()),
            tickets: RefCell::new(BTreeMap::new()),
            serial: Cell::new(0),
        })
    };
}

/// Begins an executor's life. Tasks that a fork left here are the parent's to run and to drop.
pub(super) fn open() {
    TABLE.with(|table| mem::forget((table.tasks.take(), table.names.take(), table.tickets.take())));
    spare::start_keeping();
}

/// Ends an executor's life, and drops its tasks.
pub(super) fn close() {
    // One at a time, so that each holds no more references than usual.
    for slot in 0..TABLE.with(|table| table.tasks.borrow().capacity()) {
        let task = TABLE.with(|table| table.tasks.borrow().get(slot).cloned());
        task.inspect(|task| task.cancel(JoinError::cancelled()));
    }
    TABLE.with(|table| drop((table.tasks.take(), table.names.take(), table.tickets.take())));
    spare::stop_keeping();
}

/// Adds a new task and schedules it. Gives `false` if the table is full.
#[inline]
pub(super) fn insert(task: &TaskRef, queue: Rc<RunQueue>) -> bool {
    TABLE.with(|table| {
        let mut tasks = table.tasks.borrow_mut();
        if tasks.len() == SLOTS {
            return false;
        }
        let slot = tasks.insert(task.clone());
        drop(tasks);
        table.serial.set(table.serial.get().wrapping_add(1));
        task.id.set(TaskId::new(queue.tag, table.serial.get(), slot));
        mem::forget(task.queue.replace(Some(queue)));
        schedule(task);
        true
    })
}

/// Takes out a task that has just finished.
#[inline]
pub(super) fn remove(task: &TaskRef) {
    let slot = task.id.get().slot();
    TABLE.with(|table| {
        let mut tasks = table.tasks.borrow_mut();
        if tasks.get(slot) == Some(task) {
            let _ours = tasks.remove(slot);
            if task.is(mark::NAMED | mark::TICKETED) {
                forget_extras(slot);
            }
        }
    });
    task.queue.take();
}

#[cold]
fn forget_extras(slot: usize) {
    TABLE.with(|table| {
        table.names.borrow_mut().remove(&slot);
        table.tickets.borrow_mut().remove(&slot).inspect(|ticket| ticket.expire());
    });
}

/// The task's one ticket, unless the task is the parent's of a fork.
pub(super) fn ticket(task: &TaskRef, make: impl FnOnce() -> Ticket) -> Option<Arc<Ticket>> {
    let id = task.id.get();
    with_task(id, |task| task.mark(mark::TICKETED))?;
    TABLE.with(|table| {
        let mut tickets = table.tickets.borrow_mut();
        Some(Arc::clone(tickets.entry(id.slot()).or_insert_with(|| Arc::new(make()))))
    })
}

pub(super) fn set_name(task: &TaskRef, name: String) {
    task.mark(mark::NAMED);
    TABLE.with(|table| table.names.borrow_mut().insert(task.id.get().slot(), name));
}

pub(super) fn name(task: &TaskRef) -> Option<String> {
    let name = || TABLE.with(|table| table.names.borrow().get(&task.id.get().slot()).cloned());
    task.is(mark::NAMED).then(name).flatten()
}

pub(super) fn tasks() -> Vec<TaskRef> {
    TABLE.with(|table| table.tasks.borrow().iter().map(|(_, task)| task.clone()).collect())
}

#[inline]
fn with_task<T>(id: TaskId, visit: impl FnOnce(&TaskRef) -> T) -> Option<T> {
    TABLE
        .with(|table| table.tasks.borrow().get(id.slot()).filter(|it| it.id.get() == id).map(visit))
}

pub(crate) fn is_running(id: TaskId) -> bool {
    with_task(id, |task| task.stage() == Stage::Running) == Some(true)
}

/// Gives `false` if this thread has no such task.
#[inline]
pub(super) fn wake(id: TaskId) -> bool {
    // Kept apart from the rare trigger, the usual wake makes no call at all.
    let must_trigger = with_task(id, enqueue);
    if must_trigger == Some(true) {
        trigger_by_id(id);
    }
    must_trigger.is_some()
}

#[cold]
fn trigger_by_id(id: TaskId) {
    with_task(id, trigger);
}

#[inline]
fn enqueue(task: &TaskRef) -> bool {
    let queue = task.queue.take();
    let must_trigger = queue.as_ref().is_some_and(|queue| queue.push(task));
    mem::forget(task.queue.replace(queue));
    must_trigger
}

#[cold]
fn trigger(task: &TaskRef) {
    peek(&task.queue).inspect(|queue| queue.trigger());
}

#[inline]
fn schedule(task: &TaskRef) {
    if enqueue(task) {
        trigger(task);
    }
}

pub(super) fn abort(task: &TaskRef) {
    task.mark(mark::ABORTED);
    // The window of its rate limit may never end.
    if let Some(limited) = peek(&task.queue).filter(|queue| queue.rate_limit.is_some())
        && let Ok(free) = RunQueue::find_or_make(&limited.executor, limited.priority, None)
    {
        transfer(task, &limited, free);
    }
    schedule(task);
}

pub(super) fn abort_by_id(id: TaskId) {
    with_task(id, TaskRef::clone).inspect(abort);
}

pub(super) fn set_priority(task: &TaskRef, priority: Priority) -> io::Result<()> {
    if let Some(old) = peek(&task.queue).filter(|old| old.priority != priority) {
        transfer(task, &old, RunQueue::find_or_make(&old.executor, priority, old.rate_limit)?);
    }
    Ok(())
}

fn transfer(task: &TaskRef, from: &RunQueue, to: Rc<RunQueue>) {
    task.queue.set(Some(to));
    if task.scheduled.get() {
        from.withdraw(task);
        schedule(task);
    }
}
