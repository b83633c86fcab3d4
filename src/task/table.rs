//! A thread's unfinished tasks, by the numbers that their wakers carry.

use std::cell::{Cell, RefCell};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::cell::{TaskRef, flag};
use super::id::{ExecutorId, SLOTS, Tag, TaskId};
use super::label::Label;
use crate::memory::Slots;
use crate::sorted_map::SortedMap;

/// No task runs while any of this is borrowed.
pub(super) struct Table {
    tasks: RefCell<Slots<TaskRef>>,
    /// By slot. Few tasks have any, so they take no room in the tasks.
    extras: RefCell<SortedMap<usize, Extras>>,
    generation: Cell<u32>,
}

#[derive(Default)]
struct Extras {
    name: Option<String>,
    abort_state: Option<Arc<AbortState>>,
}

/// Where another thread finds a task.
pub(super) struct AbortState {
    pub(super) executor: ExecutorId,
    /// Ids are reused in the end, so this counts only until `is_finished` is set.
    pub(super) task: TaskId,
    pub(super) is_finished: AtomicBool,
}

impl Table {
    pub(super) const fn new() -> Self {
        Self {
            tasks: RefCell::new(Slots::new()),
            extras: RefCell::new(SortedMap::new()),
            generation: Cell::new(0),
        }
    }

    /// Adds a new task and gives it its id. Gives `false` if the table is full.
    #[inline(always)]
    pub(super) fn insert(&self, task: &TaskRef, tag: Tag) -> bool {
        let mut tasks = self.tasks.borrow_mut();
        if tasks.len() == SLOTS {
            return false;
        }
        let slot = tasks.insert(task.clone());
        self.generation.set(self.generation.get().wrapping_add(1));
        task.id.set(TaskId::new(tag, self.generation.get(), slot));
        true
    }

    /// Takes out a task that has just finished, unless it never got in.
    #[inline(always)]
    pub(super) fn remove(&self, task: &TaskRef) {
        let (mut tasks, slot) = (self.tasks.borrow_mut(), task.id.get().slot());
        if tasks.get(slot) == Some(task) {
            let _same_task = tasks.remove(slot);
            if task.is(flag::NAMED | flag::HAS_ABORT_HANDLE) {
                self.remove_extras(slot);
            }
        }
    }

    #[cold]
    fn remove_extras(&self, slot: usize) {
        if let Some(state) = self.extras.borrow_mut().remove(&slot).and_then(|it| it.abort_state) {
            state.is_finished.store(true, Ordering::Release);
        }
    }

    #[inline]
    pub(super) fn with_task<T>(&self, id: TaskId, visit: impl FnOnce(&TaskRef) -> T) -> Option<T> {
        self.tasks.borrow().get(id.slot()).filter(|task| task.id.get() == id).map(visit)
    }

    pub(super) fn len(&self) -> usize {
        self.tasks.borrow().len()
    }

    /// The tasks, one at a time and with nothing borrowed in between, so that they can be dropped.
    pub(super) fn iter(&self) -> impl Iterator<Item = TaskRef> {
        let slots = 0..self.tasks.borrow().end();
        slots.filter_map(|slot| self.tasks.borrow().get(slot).cloned())
    }

    /// The task's one abort state, unless it is not in this table.
    pub(super) fn abort_state(
        &self,
        task: &TaskRef,
        executor: ExecutorId,
    ) -> Option<Arc<AbortState>> {
        let id = task.id.get();
        self.with_task(id, |task| task.set(flag::HAS_ABORT_HANDLE))?;
        let new =
            || Arc::new(AbortState { executor, task: id, is_finished: AtomicBool::new(false) });
        let mut extras = self.extras.borrow_mut();
        Some(Arc::clone(extras.get_or_default(id.slot()).abort_state.get_or_insert_with(new)))
    }

    /// Forgets the abort state of a task that has not finished.
    pub(super) fn remove_abort_state(&self, task: TaskId) {
        let mut extras = self.extras.borrow_mut();
        if let Some(Extras { name: name @ Some(_), .. }) = extras.remove(&task.slot()) {
            extras.get_or_default(task.slot()).name = name;
        }
    }

    pub(super) fn set_name(&self, task: &TaskRef, name: String) {
        task.set(flag::NAMED);
        self.extras.borrow_mut().get_or_default(task.id.get().slot()).name = Some(name);
    }

    pub(super) fn label(&self, task: &TaskRef) -> Label {
        let name = || self.extras.borrow().get(&task.id.get().slot())?.name.clone();
        Label { name: task.is(flag::NAMED).then(name).flatten(), location: task.location }
    }

    #[inline]
    pub(super) fn has_spare_memory(&self) -> bool {
        self.tasks.borrow().has_spare_memory()
    }

    pub(super) fn begin_period(&self) {
        self.tasks.borrow_mut().begin_period();
    }

    pub(super) fn release_some(&self) -> bool {
        self.tasks.borrow_mut().release_some().is_some()
    }

    /// Gives back the memory of a table whose tasks have all finished.
    pub(super) fn clear(&self) {
        drop(self.take());
    }

    /// Empties a table that came through a fork. Its tasks are the parent's to run and to drop.
    pub(super) fn abandon(&self) {
        mem::forget(self.take());
    }

    fn take(&self) -> impl Sized + use<> {
        (self.tasks.take(), self.extras.take())
    }
}
