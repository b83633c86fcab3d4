//! The state behind a `Loop`: its parts, and the changes to a source that concern several of them.
//! `iteration` runs it.

use std::any::Any;
use std::cell::Cell;
use std::fmt::Arguments;
use std::io;
use std::os::fd::BorrowedFd;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use log::Level;
use rustix::io::Errno;

use super::busy_time::BusyTime;
use super::clock::Clock;
use super::exit::ExitRequest;
use super::flags::Events;
use super::header::{Class, Header, Mode};
use super::last_poll::LastPoll;
use super::node::{AnyNode, Sources, report_unless_quiet};
use super::priority::Priority;
use super::progress::{Progress, State};
use super::registry::Registry;
use super::relays::Relays;
use super::scheduler::Scheduler;
use super::shared::children::Children;
use super::shared::inotify::InotifyFds;
use super::shared::signalfd::SignalFds;
use super::thread::THREAD;
use super::timers::{Due, Timers};
use super::watchdog::Watchdog;

pub(crate) struct Reactor {
    pub(super) usage: Usage,
    pub(super) progress: Progress,
    pub(super) exit: ExitRequest,
    pub(super) busy_time: BusyTime,

    pub(super) sources: Sources,
    pub(super) scheduler: Scheduler,
    pub(super) relays: Relays,

    pub(super) registry: Registry,
    pub(super) last_poll: LastPoll,
    pub(super) timers: Timers,
    pub(super) watchdog: Watchdog,

    pub(super) signalfds: SignalFds,
    pub(super) inotify_fds: InotifyFds,
    pub(super) children: Children,
}

/// How the program has come by the loop.
#[derive(Default)]
pub(super) struct Usage {
    /// The thread whose default loop this is.
    pub(super) tid: Option<u32>,
    /// The program has asked for this as its default loop.
    pub(super) is_asked_for: Cell<bool>,
    /// The program has asked for the descriptor.
    pub(super) is_descriptor_taken: Cell<bool>,
    /// C has made the loop. See `Reactor::warn`.
    pub(super) is_quiet: Cell<bool>,
}

impl Reactor {
    pub(super) fn new(tid: Option<u32>) -> io::Result<Self> {
        let registry = Registry::new()?;
        Ok(Self {
            usage: Usage { tid, ..Usage::default() },
            progress: Progress::new(),
            exit: ExitRequest::default(),
            busy_time: BusyTime::default(),
            sources: Sources::default(),
            scheduler: Scheduler::default(),
            relays: Relays::default(),
            last_poll: LastPoll::default(),
            timers: Timers::new(Arc::clone(&registry.poller)),
            watchdog: Watchdog::default(),
            registry,
            signalfds: SignalFds::default(),
            inotify_fds: InotifyFds::default(),
            children: Children::default(),
        })
    }

    #[inline]
    pub(super) fn is_inherited(&self) -> bool {
        !self.registry.poller.owner.is_current()
    }

    #[inline]
    pub(super) fn check_process(&self) -> io::Result<()> {
        self.registry.poller.owner.check_current()
    }

    #[inline]
    pub(super) fn check_open(&self) -> io::Result<()> {
        if self.progress.state() == State::Finished {
            return Err(Errno::STALE.into());
        }
        self.check_process()
    }

    #[inline]
    pub(super) fn is_thread_default(&self) -> bool {
        let is_this = |default: &Weak<dyn Any>| std::ptr::addr_eq(default.as_ptr(), self);
        THREAD.with(|thread| thread.default_loop.borrow().as_ref().is_some_and(is_this))
    }

    pub(super) fn resign_as_default(&self) {
        if self.is_thread_default() {
            THREAD.with(|thread| thread.default_loop.take());
        }
    }

    pub(super) fn request_exit(&self, code: i32) {
        self.scheduler.interrupt();
        self.scheduler.wake_sleeper();
        self.exit.make(code);
    }

    /// Relays count as sources wherever a number is wanted.
    #[inline]
    pub(super) fn source_count(&self) -> usize {
        self.sources.len() + self.relays.len()
    }

    /// Whether the loop must not sleep.
    #[inline]
    pub(super) fn has_work(&self) -> bool {
        self.scheduler.has_pending() || self.has_unseen_events()
    }

    /// Whether events wait that the kernel will not report again.
    #[inline]
    pub(super) fn has_unseen_events(&self) -> bool {
        self.children.is_scan_due() || self.inotify_fds.has_buffered()
    }

    /// Tells of a fault of the loop itself. A loop that C has made prints nothing, unless Rust code
    /// has sources on it too.
    #[cold]
    pub(super) fn warn(&self, message: Arguments<'_>) {
        let is_quiet =
            self.usage.is_quiet.get() && self.sources.select(|it| !it.is_quiet.get()).is_empty();
        report_unless_quiet(is_quiet, Level::Warn, message);
    }
}

/// Changes to a source. Each tells the scheduler, and then has the source's kind tell the kernel.
impl Reactor {
    pub(super) fn attach(&self, node: Rc<AnyNode>) -> io::Result<()> {
        self.sources.insert(Rc::clone(&node));
        self.scheduler.add(&node.header);
        node.kind.sync(self, &node.header)
    }

    pub(super) fn detach(&self, node: &AnyNode) {
        self.scheduler.remove(&node.header);
        self.sync_limit_timer(&node.header);
        if !self.is_inherited() {
            self.sync_or_warn(node);
        }
        if let Some(slots) = self.sources.remove(node) {
            self.scheduler.shrink_to(slots);
            self.last_poll.batch.take();
        }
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
            self.scheduler.change(header, || {
                header.mode.set(mode);
                header.pending.set(header.class == Class::Defer);
            });
            self.sync_limit_timer(header);
        };
        put(mode);
        if mode == Mode::Off {
            self.sync_or_warn(node);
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
        self.registry.urgent.discard_if_it_covers(old.min(priority));
        self.scheduler.set_priority(header, priority);
        self.sync_or_undo(node, || self.scheduler.set_priority(header, old))
    }

    /// Holds a source back until the window of its rate limit ends.
    #[cold]
    pub(super) fn impose_limit(&self, node: &AnyNode) {
        self.set_limited(&node.header, true);
        self.sync_or_warn(node);
    }

    /// Tells whether there was a limit to lift.
    pub(super) fn lift_limit(&self, node: &AnyNode) -> io::Result<bool> {
        let header = &node.header;
        if !header.limited.get() {
            return Ok(false);
        }
        self.set_limited(header, false);
        self.sync_or_undo(node, || self.set_limited(header, true))?;
        header.extras().limiter.close_window();
        Ok(true)
    }

    fn set_limited(&self, header: &Header, limited: bool) {
        self.scheduler.change(header, || header.limited.set(limited));
        self.sync_limit_timer(header);
    }

    fn sync_limit_timer(&self, header: &Header) {
        let Some(extras) = header.extras.get() else { return };
        let limiter = &extras.limiter;
        if let Some(timer) = limiter.timer.take() {
            self.timers.wheel(Clock::Monotonic).remove(timer);
        }
        if header.limited.get() && header.is_enabled() {
            let mut wheel = self.timers.wheel(Clock::Monotonic);
            let timer = wheel.insert(Due::LimitEnd(header.id.slot));
            wheel.arm(timer, limiter.window_end.get(), 0);
            limiter.timer.set(Some(timer));
        }
    }

    fn sync_or_undo(&self, node: &AnyNode, undo: impl FnOnce()) -> io::Result<()> {
        node.kind.sync(self, &node.header).inspect_err(|_| {
            undo();
            self.sync_or_warn(node);
        })
    }

    pub(super) fn sync_or_warn(&self, node: &AnyNode) {
        if let Err(error) = node.kind.sync(self, &node.header) {
            node.report(Level::Warn, format_args!("cannot be updated: {error}"));
        }
    }

    /// `Registry::update`, unless that would change nothing.
    pub(super) fn watch(
        &self,
        header: &Header,
        fd: BorrowedFd<'_>,
        watched: &Cell<Option<Events>>,
        wanted: Option<Events>,
    ) -> io::Result<()> {
        if watched.get() == wanted {
            return Ok(());
        }
        if header.pending.get() && wanted.is_some() {
            // The kernel will report it anew, and that must merge with the pending event.
            self.last_poll.outdate();
        }
        self.registry.update(header, fd, watched, wanted)
    }

    /// Follows any change to a signal source, or to a child source that needs `SIGCHLD`.
    pub(super) fn sync_signalfds(&self) -> io::Result<()> {
        self.signalfds.sync(&self.sources, &self.registry, &self.children)
    }
}

impl Drop for Reactor {
    fn drop(&mut self) {
        self.resign_as_default();
        self.sources.clear();
    }
}
