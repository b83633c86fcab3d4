//! The tasks of one priority that wait for a poll. Each queue is a source of the loop.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;

use super::budget;
use super::executor::Executor;
use super::waker::TaskId;
use crate::Priority;
use crate::event::kind::tasks::Tasks;
use crate::event::{Loop, RateLimit, Source};

/// Lives for as long as a task belongs to it.
pub(super) struct RunQueue {
    pub(super) priority: Priority,
    /// A task with a rate limit has a queue of its own, which polls once in each dispatch.
    pub(super) rate_limit: Option<RateLimit>,
    /// May name tasks that have finished since.
    ready: RefCell<VecDeque<TaskId>>,
    /// The source is pending, or running and will look at `ready` again.
    triggered: Cell<bool>,
    source: OnceCell<Source<Tasks>>,
}

impl RunQueue {
    pub(super) fn new(
        event_loop: &Loop,
        priority: Priority,
        rate_limit: Option<RateLimit>,
    ) -> io::Result<Rc<Self>> {
        let queue = Rc::new(Self {
            priority,
            rate_limit,
            ready: RefCell::default(),
            triggered: Cell::new(false),
            source: OnceCell::new(),
        });
        let weak = Rc::downgrade(&queue);
        let source = event_loop.add_tasks(move || {
            if let Some((queue, executor)) = weak.upgrade().zip(Executor::existing()) {
                queue.run(&executor);
            }
        })?;
        source.set_priority(priority)?;
        if rate_limit.is_some() {
            source.set_rate_limit(rate_limit)?;
        }
        let _ = queue.source.set(source);
        Ok(queue)
    }

    #[inline]
    pub(super) fn push(&self, id: TaskId, executor: &Executor) {
        self.ready.borrow_mut().push_back(id);
        if !self.triggered.get() {
            self.trigger(executor);
        }
    }

    pub(super) fn withdraw(&self, id: TaskId) {
        self.ready.borrow_mut().retain(|&queued| queued != id);
    }

    fn trigger(&self, executor: &Executor) {
        self.triggered.set(true);
        self.source.get().inspect(|source| executor.event_loop.trigger(source));
        executor.alert_outer_loop();
    }

    fn run(&self, executor: &Executor) {
        let mut slice = executor.event_loop.slice();
        let stall_warning = executor.event_loop.stall_warning();
        executor.running_priority.set(self.priority);
        loop {
            let Some(id) = self.ready.borrow_mut().pop_front() else { break };
            budget::refill();
            match stall_warning {
                None => executor.poll(id),
                Some(threshold) => executor.poll_timed(id, threshold),
            }
            if self.rate_limit.is_some() || slice.is_over() {
                break;
            }
        }
        budget::lift();
        executor.running_priority.set(Priority::NORMAL);
        executor.running_task.set(None);
        self.triggered.set(false);
        if !self.ready.borrow().is_empty() {
            self.trigger(executor);
        }
    }
}
