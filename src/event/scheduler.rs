//! Which source runs next. Every change that moves a source into or out of a queue is made here.

use std::cell::{Cell, RefCell};
#[cfg(feature = "tokio")]
use std::task::Waker;

use super::header::{Class, Header, Headers};
use super::poller::SourceId;
use super::priority::Priority;
use super::queue::Queue;
use crate::sorted_map::{SortedMap, SortedSet};

/// The iteration of a prepare callback's last call, then its source's priority, serial and slot.
type PrepareKey = (u64, Priority, u64, u32);

/// The queues hold active sources only.
#[derive(Default)]
pub(super) struct Scheduler {
    last_stamp: Cell<u64>,
    pending: RefCell<Queue>,
    exits: RefCell<Queue>,
    /// The post sources that are not pending, by serial alone.
    idle_posts: RefCell<Queue>,
    prepares: RefCell<SortedSet<PrepareKey>>,
    /// The sources that have asked for `Behaviour::before_wait`.
    before_wait: RefCell<Vec<SourceId>>,
    counts: Counts,
    /// The priority of the source being dispatched.
    running: Cell<Priority>,
    /// Something has happened that a run queue must stop for.
    is_interrupted: Cell<bool>,
    /// Whoever sleeps in the loop's place, and must hear of work that does not show on the epoll.
    #[cfg(feature = "tokio")]
    sleeper: Cell<Option<Waker>>,
}

struct Counts {
    /// The sources that keep the loop from being idle.
    busy: Cell<usize>,
    /// The sources that their rate limit holds back.
    limited: Cell<usize>,
    /// The sources that could overtake others, on or off, by priority.
    priorities: RefCell<SortedMap<Priority, usize>>,
    /// The first of `priorities`.
    most_urgent: Cell<Priority>,
}

impl Default for Counts {
    fn default() -> Self {
        let most_urgent = Cell::new(Priority::LAST);
        Self { busy: 0.into(), limited: 0.into(), priorities: RefCell::default(), most_urgent }
    }
}

/// Changes to a source.
impl Scheduler {
    pub(super) fn add(&self, header: &Header) {
        self.count_priority(header, true);
        self.join_queues(header);
    }

    pub(super) fn remove(&self, header: &Header) {
        self.leave_queues(header);
        self.count_priority(header, false);
        header.attached.set(false);
        header.pending.set(false);
        header.limited.set(false);
    }

    /// Gives back the memory for slots from `slots` on, which are all free.
    #[cold]
    pub(super) fn shrink_to(&self, slots: usize) {
        for queue in [&self.pending, &self.exits, &self.idle_posts] {
            queue.borrow_mut().shrink_to(slots);
        }
    }

    /// Takes a source out of its queues, changes it, and puts it where it then belongs.
    pub(super) fn change(&self, header: &Header, change: impl FnOnce()) {
        self.leave_queues(header);
        change();
        self.join_queues(header);
    }

    pub(super) fn set_priority(&self, header: &Header, priority: Priority) {
        self.count_priority(header, false);
        self.change(header, || header.priority.set(priority));
        self.count_priority(header, true);
    }

    #[inline]
    pub(super) fn mark_pending(&self, header: &Header) {
        if !header.pending.replace(true) {
            header.stamp.set(self.next_stamp());
            if header.is_active() {
                self.enqueue(header);
            }
        }
    }

    #[inline(always)]
    pub(super) fn clear_pending(&self, header: &Header) {
        if header.pending.replace(false) && header.is_active() {
            self.pending.borrow_mut().remove(header.id.slot, header.priority.get());
        }
    }

    /// Has `Behaviour::before_wait` called in the next `prepare`.
    pub(super) fn ask_before_wait(&self, header: &Header) {
        self.before_wait.borrow_mut().push(header.id);
    }

    #[inline]
    fn enqueue(&self, header: &Header) {
        let priority = header.priority.get();
        self.pending.borrow_mut().insert(header.id.slot, priority, header.stamp.get());
        if priority < self.running.get() {
            self.interrupt();
        }
        self.wake_sleeper();
    }

    fn join_queues(&self, header: &Header) {
        let Counts { busy, limited, .. } = &self.counts;
        busy.set(busy.get() + usize::from(keeps_busy(header)));
        limited.set(limited.get() + usize::from(header.limited.get()));
        self.wake_sleeper();
        if !header.is_active() {
            return;
        }
        let (slot, priority) = (header.id.slot, header.priority.get());
        match header.class {
            _ if header.pending.get() => self.enqueue(header),
            Class::Exit => self.exits.borrow_mut().insert(slot, priority, header.serial),
            Class::Post => self.add_idle_post(header),
            _ => {}
        }
        if let Some(key) = prepare_key(header) {
            self.prepares.borrow_mut().insert(key, ());
        }
    }

    fn leave_queues(&self, header: &Header) {
        let Counts { busy, limited, .. } = &self.counts;
        busy.set(busy.get() - usize::from(keeps_busy(header)));
        limited.set(limited.get() - usize::from(header.limited.get()));
        if !header.is_active() {
            return;
        }
        let (slot, priority) = (header.id.slot, header.priority.get());
        match header.class {
            _ if header.pending.get() => self.pending.borrow_mut().remove(slot, priority),
            Class::Exit => self.exits.borrow_mut().remove(slot, priority),
            Class::Post => self.idle_posts.borrow_mut().remove(slot, Priority::NORMAL),
            _ => {}
        }
        if let Some(key) = prepare_key(header) {
            self.prepares.borrow_mut().remove(&key);
        }
    }

    #[inline(never)]
    fn add_idle_post(&self, header: &Header) {
        self.idle_posts.borrow_mut().insert(header.id.slot, Priority::NORMAL, header.serial);
    }

    fn count_priority(&self, header: &Header, is_present: bool) {
        if matches!(header.class, Class::Exit | Class::Eager | Class::Internal) {
            return;
        }
        let mut priorities = self.counts.priorities.borrow_mut();
        let count = priorities.get_or_default(header.priority.get());
        *count = if is_present { *count + 1 } else { *count - 1 };
        if *count == 0 {
            priorities.remove(&header.priority.get());
        }
        let most_urgent = priorities.first().map_or(Priority::LAST, |&(priority, _)| priority);
        if most_urgent < self.counts.most_urgent.replace(most_urgent) {
            self.interrupt();
        }
    }
}

/// What the phases of an iteration ask and tell.
impl Scheduler {
    /// A stamp is a sequence number for all that happens on a loop: a source is made, becomes pending, or runs.
    #[inline]
    pub(super) fn next_stamp(&self) -> u64 {
        self.last_stamp.set(self.last_stamp.get() + 1);
        self.last_stamp.get()
    }

    #[inline]
    pub(super) fn last_stamp(&self) -> u64 {
        self.last_stamp.get()
    }

    #[inline]
    pub(super) fn has_pending(&self) -> bool {
        !self.pending.borrow().is_empty()
    }

    #[inline]
    pub(super) fn first_pending(&self) -> Option<u32> {
        self.pending.borrow().first()
    }

    pub(super) fn first_exit(&self) -> Option<u32> {
        self.exits.borrow().first()
    }

    /// Nothing is pending, and nothing is on that could become so by itself.
    pub(super) fn is_idle(&self) -> bool {
        self.counts.busy.get() == 0 && !self.has_pending()
    }

    /// Whether a poll could find something that goes before a source of this priority. A limited
    /// source may be less urgent, but its expiry callback is not.
    #[inline]
    pub(super) fn may_overtake(&self, priority: Priority) -> bool {
        priority > self.counts.most_urgent.get() || self.counts.limited.get() != 0
    }

    /// Whether a source exists that is more urgent than the one being dispatched.
    #[inline]
    pub(super) fn is_running_outranked(&self) -> bool {
        self.counts.most_urgent.get() < self.running.get()
    }

    /// The callback of this pending source is about to run.
    #[inline(always)]
    pub(super) fn before_callback(&self, header: &Header, sources: &impl Headers) {
        self.clear_pending(header);
        header.stamp.set(self.next_stamp());
        self.running.set(header.priority.get());
        self.is_interrupted.set(false);
        match header.class {
            Class::Post => return self.add_idle_post(header),
            Class::Defer => self.mark_pending(header),
            _ => {}
        }
        self.trigger_posts(sources);
    }

    #[inline(always)]
    pub(super) fn after_callback(&self, header: &Header, sources: &impl Headers) {
        if header.class != Class::Post {
            // Again, for those that the callback added or turned on.
            self.trigger_posts(sources);
        }
        if header.pending.get() && header.stamp.get() != self.last_stamp() {
            self.move_to_back(header);
        }
    }

    /// A source that has run goes behind all that its callback made ready.
    #[inline(never)]
    fn move_to_back(&self, header: &Header) {
        self.clear_pending(header);
        self.mark_pending(header);
    }

    #[inline]
    pub(super) fn trigger_posts(&self, sources: &impl Headers) {
        if !self.idle_posts.borrow().is_empty() {
            self.mark_idle_posts(sources);
        }
    }

    #[inline(never)]
    fn mark_idle_posts(&self, sources: &impl Headers) {
        let mut posts = self.idle_posts.borrow_mut();
        while let Some(slot) = posts.first() {
            posts.remove(slot, Priority::NORMAL);
            self.mark_pending(&sources.header(slot));
        }
    }

    #[inline]
    pub(super) fn has_prepare_callbacks(&self) -> bool {
        !self.prepares.borrow().is_empty()
    }

    /// The next source whose prepare callback has not run in this iteration. It counts as run.
    pub(super) fn next_to_prepare(&self, iteration: u64, sources: &impl Headers) -> Option<u32> {
        let mut prepares = self.prepares.borrow_mut();
        let &((called_in, priority, serial, slot), ()) = prepares.first()?;
        if called_in >= iteration {
            return None;
        }
        prepares.pop_first();
        prepares.insert((iteration, priority, serial, slot), ());
        sources.header(slot).extras().prepared.set(iteration);
        Some(slot)
    }

    #[inline]
    pub(super) fn has_before_wait(&self) -> bool {
        !self.before_wait.borrow().is_empty()
    }

    pub(super) fn take_before_wait(&self) -> Vec<SourceId> {
        self.before_wait.take()
    }

    /// Ends the slice of the run queue that is being dispatched.
    #[inline]
    pub(super) fn interrupt(&self) {
        self.is_interrupted.set(true);
    }

    #[inline]
    pub(super) fn is_interrupted(&self) -> bool {
        self.is_interrupted.get()
    }

    #[cfg(feature = "tokio")]
    #[inline]
    pub(super) fn set_sleeper(&self, waker: Option<Waker>) {
        self.sleeper.set(waker);
    }

    #[inline]
    pub(super) fn wake_sleeper(&self) {
        #[cfg(feature = "tokio")]
        if let Some(waker) = self.sleeper.take() {
            waker.wake();
        }
    }
}

fn keeps_busy(header: &Header) -> bool {
    header.is_enabled()
        && matches!(header.class, Class::Event | Class::Defer | Class::Tasks | Class::Internal)
}

fn prepare_key(header: &Header) -> Option<PrepareKey> {
    let extras = header.extras.get().filter(|extras| extras.prepare.borrow().is_some())?;
    Some((extras.prepared.get(), header.priority.get(), header.serial, header.id.slot))
}
