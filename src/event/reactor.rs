//! The state behind a `Loop`, and the changes to a source that must keep its queues in step.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use rustix::io::Errno;
use slab::Slab;

use super::kind::child::Children;
use super::kind::inotify::Inotifies;
use super::kind::signal::SignalFds;
use super::look::LastLook;
use super::lookout::Lookout;
use super::node::{AnyNode, Class, Header};
use super::poller::{Batch, Poller, SourceId, Token};
use super::queue::Queue;
use super::timers::Timers;
use super::watchdog::Watchdog;
use super::{Events, Mode, Priority, State};

pub(crate) struct Reactor {
    pub(super) poller: Arc<Poller>,
    /// The thread whose default loop this is.
    pub(super) tid: Option<u32>,
    /// The program has asked for this as its default loop.
    pub(super) asked_for: Cell<bool>,
    /// The program has asked for the descriptor.
    pub(super) descriptor_taken: Cell<bool>,
    pub(super) state: Cell<State>,
    /// Set during a step, so that no callback can start another.
    pub(super) stepping: Cell<bool>,
    pub(super) iteration: Cell<u64>,
    /// A callback's panic, held until the step has left everything in order.
    pub(super) panic: RefCell<Option<Box<dyn Any + Send>>>,
    pub(super) stall_threshold: Cell<Option<Duration>>,

    pub(super) sources: RefCell<Slab<Rc<AnyNode>>>,
    /// The last stamp or serial given out.
    pub(super) stamps: Cell<u64>,
    /// The active sources that are pending.
    pub(super) ready: RefCell<Queue>,
    /// The active exit sources.
    pub(super) exits: RefCell<Queue>,
    /// The active post sources, by serial.
    pub(super) posts: RefCell<BTreeMap<u64, u32>>,
    /// The active sources with a prepare callback, by its last call, priority and serial.
    pub(super) prepares: RefCell<BTreeSet<(u64, Priority, u64, u32)>>,
    pub(super) before_wait: RefCell<Vec<SourceId>>,
    /// How many sources keep the loop from being idle.
    pub(super) busy: Cell<usize>,
    pub(super) limited: Cell<usize>,
    /// How many sources that can become ready there are of each priority.
    priorities: RefCell<BTreeMap<Priority, usize>>,
    pub(super) most_urgent: Cell<Priority>,

    /// The priority of the source being dispatched.
    pub(super) running: Cell<Priority>,
    /// Something happened that a run queue must stop for.
    pub(super) interrupted: Cell<bool>,

    pub(super) exit_code: Cell<Option<i32>>,
    /// While set, a request to exit is only recorded.
    pub(super) exit_held: Cell<bool>,
    /// The request to exit was made in a run that has ended.
    pub(super) exit_is_left_behind: Cell<bool>,
    pub(super) exit_on_idle: Cell<bool>,
    pub(super) exit_waiters: RefCell<Slab<Waker>>,

    pub(super) batch: Cell<Batch>,
    pub(super) last_look: LastLook,
    pub(super) lookout: Lookout,
    pub(super) timers: Timers,
    pub(super) watchdog: RefCell<Option<Watchdog>>,
    pub(super) signals: SignalFds,
    pub(super) children: Children,
    pub(super) inotifies: Inotifies,
}

impl Reactor {
    pub(super) fn new(tid: Option<u32>) -> io::Result<Self> {
        Ok(Self {
            poller: Arc::new(Poller::new()?),
            tid,
            asked_for: Cell::default(),
            descriptor_taken: Cell::default(),
            state: Cell::new(State::Initial),
            stepping: Cell::default(),
            iteration: Cell::default(),
            panic: RefCell::default(),
            stall_threshold: Cell::default(),
            sources: RefCell::default(),
            stamps: Cell::default(),
            ready: RefCell::default(),
            exits: RefCell::default(),
            posts: RefCell::default(),
            prepares: RefCell::default(),
            before_wait: RefCell::default(),
            busy: Cell::default(),
            limited: Cell::default(),
            priorities: RefCell::default(),
            most_urgent: Cell::new(Priority::LAST),
            running: Cell::default(),
            interrupted: Cell::default(),
            exit_code: Cell::default(),
            exit_held: Cell::default(),
            exit_is_left_behind: Cell::default(),
            exit_on_idle: Cell::default(),
            exit_waiters: RefCell::default(),
            batch: Cell::default(),
            last_look: LastLook::default(),
            lookout: Lookout::default(),
            timers: Timers::default(),
            watchdog: RefCell::default(),
            signals: SignalFds::default(),
            children: Children::default(),
            inotifies: Inotifies::default(),
        })
    }

    #[inline]
    pub(super) fn is_inherited(&self) -> bool {
        !self.poller.owner.is_current()
    }

    #[inline]
    pub(super) fn check_process(&self) -> io::Result<()> {
        self.poller.owner.check_current()
    }

    #[inline]
    pub(super) fn check_open(&self) -> io::Result<()> {
        if self.state.get() == State::Finished {
            return Err(Errno::STALE.into());
        }
        self.check_process()
    }

    #[inline]
    pub(super) fn node(&self, slot: u32) -> Rc<AnyNode> {
        Rc::clone(&self.sources.borrow()[slot as usize])
    }

    #[inline]
    pub(super) fn find(&self, id: SourceId) -> Option<Rc<AnyNode>> {
        self.sources.borrow().get(id.slot as usize).filter(|node| node.header.id == id).cloned()
    }

    #[inline]
    pub(super) fn next_stamp(&self) -> u64 {
        self.stamps.set(self.stamps.get() + 1);
        self.stamps.get()
    }

    pub(super) fn attach(&self, node: Rc<AnyNode>) -> io::Result<()> {
        self.sources.borrow_mut().insert(Rc::clone(&node));
        self.count_priority(&node.header, true);
        self.enlist(&node.header);
        node.kind.sync(self, &node.header)
    }

    /// The caller holds the node, so no user's destructor runs here.
    pub(super) fn detach(&self, node: &AnyNode) {
        let header = &node.header;
        self.delist(header);
        self.count_priority(header, false);
        header.attached.set(false);
        header.pending.set(false);
        self.set_limited(header, false);
        if !self.is_inherited() {
            self.sync_or_log(node);
        }
        self.sources.borrow_mut().remove(header.id.slot as usize);
    }

    pub(super) fn set_mode(&self, node: &AnyNode, mode: Mode) -> io::Result<()> {
        let header = &node.header;
        let old = header.mode.get();
        if mode == old {
            return Ok(());
        }
        let put = |mode| {
            if (mode == Mode::Off) == (header.mode.get() == Mode::Off) {
                return header.mode.set(mode);
            }
            self.relist(header, || {
                header.mode.set(mode);
                header.pending.set(header.class == Class::Defer);
            });
            self.sync_limit_timer(header);
        };
        put(mode);
        if mode == Mode::Off {
            self.sync_or_log(node);
            return Ok(());
        }
        self.sync_or_undo(node, || put(old))
    }

    pub(super) fn turn_off(&self, node: &AnyNode) {
        if !self.is_inherited() {
            // Only turning on can fail.
            let _ = self.set_mode(node, Mode::Off);
        }
    }

    pub(super) fn set_priority(&self, node: &AnyNode, priority: Priority) -> io::Result<()> {
        let header = &node.header;
        let old = header.priority.get();
        if priority == old {
            return Ok(());
        }
        let put = |priority| {
            self.count_priority(header, false);
            self.relist(header, || header.priority.set(priority));
            self.count_priority(header, true);
        };
        self.lookout.forget_if_it_covers(old.min(priority));
        put(priority);
        self.sync_or_undo(node, || put(old))
    }

    pub(super) fn sync_or_undo(&self, node: &AnyNode, undo: impl FnOnce()) -> io::Result<()> {
        node.kind.sync(self, &node.header).inspect_err(|_| {
            undo();
            self.sync_or_log(node);
        })
    }

    pub(super) fn sync_or_log(&self, node: &AnyNode) {
        if let Err(error) = node.kind.sync(self, &node.header) {
            log::warn!("cannot update {node}: {error}");
        }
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

    #[inline]
    pub(super) fn clear_pending(&self, header: &Header) {
        if header.pending.replace(false) && header.is_active() {
            self.ready.borrow_mut().remove(header.id.slot, header.priority.get());
        }
    }

    #[inline]
    fn enqueue(&self, header: &Header) {
        let priority = header.priority.get();
        self.ready.borrow_mut().insert(header.id.slot, priority, header.stamp.get());
        if priority < self.running.get() {
            self.interrupted.set(true);
        }
    }

    /// Takes a source out of its queues, changes it, and puts it where it then belongs.
    pub(super) fn relist(&self, header: &Header, change: impl FnOnce()) {
        self.delist(header);
        change();
        self.enlist(header);
    }

    fn enlist(&self, header: &Header) {
        self.busy.set(self.busy.get() + usize::from(keeps_busy(header)));
        if !header.is_active() {
            return;
        }
        let (slot, priority) = (header.id.slot, header.priority.get());
        match header.class {
            Class::Exit => self.exits.borrow_mut().insert(slot, priority, header.serial),
            Class::Post => drop(self.posts.borrow_mut().insert(header.serial, slot)),
            _ => {}
        }
        if header.pending.get() {
            self.enqueue(header);
        }
        if let Some(key) = prepare_key(header) {
            self.prepares.borrow_mut().insert(key);
        }
    }

    fn delist(&self, header: &Header) {
        self.busy.set(self.busy.get() - usize::from(keeps_busy(header)));
        if !header.is_active() {
            return;
        }
        let (slot, priority) = (header.id.slot, header.priority.get());
        match header.class {
            Class::Exit => self.exits.borrow_mut().remove(slot, priority),
            Class::Post => drop(self.posts.borrow_mut().remove(&header.serial)),
            _ => {}
        }
        if header.pending.get() {
            self.ready.borrow_mut().remove(slot, priority);
        }
        if let Some(key) = prepare_key(header) {
            self.prepares.borrow_mut().remove(&key);
        }
    }

    fn count_priority(&self, header: &Header, present: bool) {
        if matches!(header.class, Class::Exit | Class::Eager | Class::Chores) {
            return;
        }
        let mut priorities = self.priorities.borrow_mut();
        let count = priorities.entry(header.priority.get()).or_default();
        *count = if present { *count + 1 } else { *count - 1 };
        if *count == 0 {
            priorities.remove(&header.priority.get());
        }
        let most_urgent = priorities.keys().next().copied().unwrap_or(Priority::LAST);
        if most_urgent < self.most_urgent.replace(most_urgent) {
            self.interrupted.set(true);
        }
    }

    pub(super) fn ask_before_wait(&self, header: &Header) {
        self.before_wait.borrow_mut().push(header.id);
    }

    /// Changes what the kernel watches `fd` for, from `watched` to `wanted`. `None` is not at all.
    pub(super) fn rewatch(
        &self,
        header: &Header,
        fd: BorrowedFd<'_>,
        watched: &Cell<Option<Events>>,
        wanted: Option<Events>,
    ) -> io::Result<()> {
        if watched.get() == wanted {
            return Ok(());
        }
        self.lookout.forget_if_it_covers(header.lookout_priority());
        if header.pending.get() && wanted.is_some() {
            // The kernel will report it anew, and that must merge with the pending event.
            self.last_look.outdate();
        }
        match (watched.get(), wanted) {
            (_, None) => self.poller.remove(fd),
            (None, Some(events)) => self.poller.add(fd, header.token(), events)?,
            (Some(_), Some(events)) => self.poller.modify(fd, header.token(), events)?,
        }
        watched.set(wanted);
        Ok(())
    }

    /// Watches a descriptor that several sources share.
    pub(super) fn watch_shared(&self, fd: BorrowedFd<'_>, token: Token) -> io::Result<()> {
        self.lookout.forget_if_it_covers(Priority::FIRST);
        self.poller.add(fd, token, Events::IN)
    }

    pub(super) fn unwatch_shared(&self, fd: BorrowedFd<'_>) {
        self.lookout.forget_if_it_covers(Priority::FIRST);
        self.poller.remove(fd);
    }
}

fn keeps_busy(header: &Header) -> bool {
    header.is_enabled()
        && matches!(header.class, Class::Event | Class::Defer | Class::Tasks | Class::Chores)
}

fn prepare_key(header: &Header) -> Option<(u64, Priority, u64, u32)> {
    let extras = header.extras.get().filter(|extras| extras.prepare.borrow().is_some())?;
    Some((extras.prepared.get(), header.priority.get(), header.serial, header.id.slot))
}

impl Drop for Reactor {
    /// Only floating sources are left. They go newest first.
    fn drop(&mut self) {
        self.resign_as_default();
        let mut floating: Vec<_> = self.sources.get_mut().drain().collect();
        floating.sort_unstable_by_key(|node| std::cmp::Reverse(node.header.serial));
        floating.iter().for_each(|node| node.header.attached.set(false));
    }
}
