//! Deciding when a free-running loop can do without a look at the kernel.
//!
//! A look reports every ready descriptor, so one before each callback makes a backlog of n cost
//! O(n²). It can change what runs next only by finding something more urgent. If no such source
//! exists, it is skipped. If some do, the *lookout*, a second epoll that holds only those, is asked
//! instead. The lookout is never updated: any change to what it covers discards it, and it is
//! built again once looks have wasted as much as building it costs.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::time::Duration;

use super::clock::{is_paused, uptime};
use super::node::{Class, Header};
use super::poller::{Batch, ONCE, Poller, Token};
use super::reactor::Reactor;
use super::{Events, Priority};
use crate::fairness::{KernelPoll, Next, kernel_poll};

/// A look with fewer events than this costs about as much as asking the lookout.
const SMALL_BATCH: usize = 16;
/// What building costs for each source, in events reported.
const BUILD_COST: usize = 4;

#[derive(Default)]
pub(super) struct Lookout {
    /// If there is a lookout, it covers the sources that are more urgent than this.
    threshold: Cell<Option<Priority>>,
    /// `None` if none of them has a descriptor.
    poller: RefCell<Option<Rc<Poller>>>,
    /// Events reported for sources that were pending already, since the last build.
    repeats: Cell<usize>,
    /// The latest stamp when a callback first ran without a look, since the last look.
    skipping_since: Cell<Option<u64>>,
}

impl Lookout {
    #[inline]
    pub(super) fn count_repeat(&self) {
        self.repeats.set(self.repeats.get() + 1);
    }

    pub(super) fn forget_if_it_covers(&self, priority: Priority) {
        if self.threshold.get().is_some_and(|threshold| priority < threshold) {
            self.threshold.set(None);
            self.poller.take();
        }
    }
}

impl Header {
    /// An eager source may wake a task of any priority.
    pub(super) fn lookout_priority(&self) -> Priority {
        if self.class == Class::Eager { Priority::FIRST } else { self.priority.get() }
    }
}

impl Reactor {
    /// Does without a look if that changes nothing, and tells whether it did.
    #[inline]
    pub(super) fn skip_look(&self) -> bool {
        let Some(slot) = self.ready.borrow().first() else { return false };
        let (class, priority, stamp) = {
            let header = &self.sources.borrow()[slot as usize].header;
            (header.class, header.priority.get(), header.stamp.get())
        };
        let look = &self.last_look;
        look.forget_times();
        let next = Next {
            is_run_queue: class == Class::Tasks,
            is_newer_than_poll: stamp > look.stamp.get(),
            may_be_overtaken: priority > self.most_urgent.get() || self.limited.get() != 0,
            is_poll_required: look.stamp.get() == 0 || self.has_unseen_events(),
            is_paused: class == Class::Tasks && is_paused(),
            polled_at: look.uptime.get(),
        };
        match kernel_poll(&next, uptime) {
            KernelPoll::Recent => return true,
            KernelPoll::Needless => {}
            KernelPoll::UrgentOnly if self.is_lookout_quiet(priority) => drop(self.expire_timers()),
            KernelPoll::UrgentOnly | KernelPoll::Full => return false,
        }
        self.feed_watchdog(uptime);
        if class == Class::Event && self.lookout.skipping_since.get().is_none() {
            self.lookout.skipping_since.set(Some(self.stamps.get()));
        }
        true
    }

    /// The skipped looks would have found sources that are ready again in the order they ran.
    #[inline]
    pub(super) fn restore_turns(&self, batch: &mut Batch) {
        let Some(since) = self.lookout.skipping_since.take() else { return };
        let sources = self.sources.borrow();
        batch.sort_by_key(|token| {
            let Token::Source(id) = token else { return None };
            let header = &sources.get(id.slot as usize)?.header;
            Some(header.stamp.get()).filter(|&ran| ran >= since && !header.pending.get())
        });
    }

    fn is_lookout_quiet(&self, priority: Priority) -> bool {
        let lookout = &self.lookout;
        if self.last_look.events.get() < SMALL_BATCH {
            return false;
        }
        let threshold = lookout.threshold.get();
        if threshold != Some(priority)
            && lookout.repeats.get() > BUILD_COST * self.sources.borrow().len()
        {
            lookout.repeats.set(0);
            let built = self.build_lookout(priority);
            lookout.threshold.set(built.is_ok().then_some(priority));
            lookout.poller.replace(built.unwrap_or_default().map(Rc::new));
        }
        if lookout.threshold.get().is_none_or(|threshold| threshold < priority) {
            return false;
        }
        let poller = lookout.poller.borrow().clone();
        // What fails here fails again in the look that follows.
        poller.is_none_or(|poller| {
            self.poll(&poller, Some(Duration::ZERO), &mut Ok(()), |_| ()) == Ok(0)
        })
    }

    fn build_lookout(&self, threshold: Priority) -> io::Result<Option<Poller>> {
        let poller = Poller::new()?;
        let (mut watched, mut result) = (false, Ok(()));
        let mut mirror = |fd: BorrowedFd<'_>, token: Token, events: Events| {
            watched = true;
            if result.is_ok() {
                result = poller.add(fd, token, events - ONCE);
            }
        };
        let urgent = |header: &Header| header.lookout_priority() < threshold;
        let sources = self.sources.borrow();
        let nodes: Vec<_> = sources.iter().filter(|(_, node)| urgent(&node.header)).collect();
        let nodes: Vec<_> = nodes.into_iter().map(|(_, node)| Rc::clone(node)).collect();
        drop(sources);
        nodes.iter().for_each(|node| node.kind.mirror(&node.header, &mut mirror));
        self.signals.mirror(&mut |fd| mirror(fd, Token::Nudge, Events::IN));
        self.inotifies.mirror(&mut |fd| mirror(fd, Token::Nudge, Events::IN));
        result.map(|()| watched.then_some(poller))
    }
}
