//! The executor's table of unfinished tasks: adding, waking, polling and removing them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::panic::Location;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io, mem};

use slab::Slab;

use super::cell::Run;
use super::executor::Executor;
use super::run_queue::RunQueue;
use super::waker::{SLOTS, TaskId};
use super::{Builder, JoinError};
use crate::Priority;
use crate::event::{Clock, RateLimit};

struct Entry {
    task: Rc<dyn Run>,
    id: TaskId,
    queue: Rc<RunQueue>,
    location: &'static Location<'static>,
    polls: u32,
    /// It is in its queue.
    scheduled: bool,
    aborted: bool,
    named: bool,
}

#[derive(Default)]
pub(super) struct Table {
    /// Nothing is dropped, and no task runs, while this is borrowed.
    entries: RefCell<Slab<Entry>>,
    /// By slot. Few tasks have one, so they take no room in the entries.
    names: RefCell<BTreeMap<usize, String>>,
    queues: RefCell<BTreeMap<Priority, Weak<RunQueue>>>,
    serial: Cell<u32>,
}

#[inline]
fn find(entries: &mut Slab<Entry>, id: TaskId) -> Option<&mut Entry> {
    entries.get_mut(id.slot()).filter(|entry| entry.id == id)
}

impl Executor {
    #[inline]
    pub(super) fn insert(
        &self,
        task: &Rc<dyn Run>,
        Builder { priority, name, rate_limit }: Builder,
        location: &'static Location<'static>,
    ) -> io::Result<TaskId> {
        self.hold();
        let priority = priority.unwrap_or(self.running_priority.get());
        let queue = self.queue_for(priority, rate_limit).inspect_err(|_| self.release())?;
        let table = &self.table;
        let mut entries = table.entries.borrow_mut();
        if entries.len() == SLOTS {
            self.release();
            return Err(io::Error::other("this thread has 2^26 tasks already"));
        }
        table.serial.set(table.serial.get().wrapping_add(1));
        let id = TaskId::new(self.home.tag(), table.serial.get(), entries.vacant_key());
        queue.push(id, self);
        let (task, named) = (Rc::clone(task), name.is_some());
        let (scheduled, aborted) = (true, false);
        entries.insert(Entry { task, id, queue, location, polls: 0, scheduled, aborted, named });
        if let Some(name) = name {
            table.names.borrow_mut().insert(id.slot(), name);
        }
        Ok(id)
    }

    #[inline]
    fn queue_for(&self, priority: Priority, limit: Option<RateLimit>) -> io::Result<Rc<RunQueue>> {
        if limit.is_some() {
            return RunQueue::new(&self.event_loop, priority, limit);
        }
        let queues = &self.table.queues;
        if let Some(queue) = queues.borrow().get(&priority).and_then(Weak::upgrade) {
            return Ok(queue);
        }
        let queue = RunQueue::new(&self.event_loop, priority, None)?;
        queues.borrow_mut().insert(priority, Rc::downgrade(&queue));
        Ok(queue)
    }

    fn leave_queue(&self, queue: Rc<RunQueue>) {
        // One that is being run is left once more when that ends, so dead entries are swept.
        if Rc::strong_count(&queue) <= 2 {
            drop(queue);
            let mut queues = self.table.queues.borrow_mut();
            if queues.len() > 2 * self.table.entries.borrow().len() + 8 {
                queues.retain(|_, queue| queue.strong_count() != 0);
            }
        }
    }

    #[inline]
    pub(super) fn wake(&self, id: TaskId) {
        if let Some(entry) = find(&mut self.table.entries.borrow_mut(), id)
            && !mem::replace(&mut entry.scheduled, true)
        {
            entry.queue.push(id, self);
        }
    }

    pub(crate) fn abort(&self, id: TaskId) {
        let limited = find(&mut self.table.entries.borrow_mut(), id).and_then(|entry| {
            entry.aborted = true;
            entry.queue.rate_limit.map(|_| entry.queue.priority)
        });
        // Its window may never end.
        if let Some(Ok(queue)) = limited.map(|priority| self.queue_for(priority, None)) {
            self.move_to(id, queue);
        }
        self.wake(id);
    }

    pub(super) fn set_priority(&self, id: TaskId, priority: Priority) -> io::Result<()> {
        let old = find(&mut self.table.entries.borrow_mut(), id).map(|it| Rc::clone(&it.queue));
        if let Some(old) = old.filter(|old| old.priority != priority) {
            self.move_to(id, self.queue_for(priority, old.rate_limit)?);
        }
        Ok(())
    }

    fn move_to(&self, id: TaskId, mut queue: Rc<RunQueue>) {
        if let Some(entry) = find(&mut self.table.entries.borrow_mut(), id) {
            mem::swap(&mut entry.queue, &mut queue);
            if entry.scheduled {
                queue.withdraw(id);
                entry.queue.push(id, self);
            }
        }
        self.leave_queue(queue);
    }

    #[inline]
    pub(super) fn poll(&self, id: TaskId) {
        let mut entries = self.table.entries.borrow_mut();
        let Some(entry) = find(&mut entries, id) else { return };
        entry.scheduled = false;
        entry.polls = entry.polls.wrapping_add(1);
        let (task, aborted) = (Rc::clone(&entry.task), entry.aborted);
        drop(entries);
        self.running_task.set(Some(id));
        if aborted {
            self.cancel_now(id);
        } else if task.poll(&mut Context::from_waker(&id.waker())) == Poll::Ready(()) {
            self.remove(id);
        }
    }

    #[cold]
    pub(super) fn poll_timed(&self, id: TaskId, threshold: Duration) {
        // A task that finishes takes its entry along.
        let label = self.label(id);
        let start = Clock::Monotonic.kernel_now();
        self.poll(id);
        let held = Clock::Monotonic.kernel_now() - start;
        if let Some(label) = label.filter(|_| held > threshold) {
            log::warn!("{label} held the loop for {held:?}");
        }
    }

    /// Drops a task that is not being polled.
    pub(super) fn cancel_now(&self, id: TaskId) {
        let task = find(&mut self.table.entries.borrow_mut(), id).map(|it| Rc::clone(&it.task));
        if let Some(task) = task {
            task.cancel(JoinError::cancelled());
            self.remove(id);
        }
    }

    #[inline]
    fn remove(&self, id: TaskId) {
        let entry = self.table.entries.borrow_mut().remove(id.slot());
        if entry.named {
            self.table.names.borrow_mut().remove(&id.slot());
        }
        self.leave_queue(entry.queue);
        self.release();
    }

    pub(super) fn task_ids(&self) -> Vec<TaskId> {
        self.table.entries.borrow().iter().map(|(_, entry)| entry.id).collect()
    }

    pub(super) fn label(&self, id: TaskId) -> Option<Label> {
        let location = find(&mut self.table.entries.borrow_mut(), id)?.location;
        Some(Label { name: self.table.names.borrow().get(&id.slot()).cloned(), location })
    }

    /// A line about the tasks, then one for each.
    pub(crate) fn write_dump(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ids = self.task_ids();
        writeln!(f, "executor: {} tasks", ids.len())?;
        for id in ids {
            let facts = find(&mut self.table.entries.borrow_mut(), id).map(|entry| {
                let state = match (entry.aborted, entry.scheduled) {
                    _ if self.running_task.get() == Some(id) => "running",
                    (true, _) => "aborted",
                    (_, true) => "ready",
                    _ => "waiting",
                };
                (entry.queue.priority, state, entry.polls)
            });
            if let Some((label, (priority, state, polls))) = self.label(id).zip(facts) {
                writeln!(f, "{label}: priority {priority}, {state}, {polls} polls")?;
            }
        }
        Ok(())
    }
}

pub(super) struct Label {
    name: Option<String>,
    location: &'static Location<'static>,
}

/// The name is quoted and escaped, so that it cannot forge a line of a log.
impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "task {name:?} spawned at {}", self.location),
            None => write!(f, "task spawned at {}", self.location),
        }
    }
}
