//! A second epoll that holds only the sources above some priority.
//!
//! While a loop works through a backlog, it must still notice what is more urgent. The main epoll
//! would report the whole backlog again each time; this one stays quiet. It is never updated: any
//! change to what it covers discards it. It is built again once polls of the main epoll have wasted
//! as much as building it costs.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::BorrowedFd;
use std::rc::Rc;

use super::flags::Events;
use super::poller::{ONCE, Poller, Token};
use super::priority::Priority;

/// What building costs for each source of the loop, in events reported.
const BUILD_COST: usize = 4;

#[derive(Default)]
pub(super) struct UrgentPoller {
    /// If it is built, it covers the sources that are more urgent than this.
    threshold: Cell<Option<Priority>>,
    /// `None` if none of them has a descriptor.
    poller: RefCell<Option<Rc<Poller>>>,
    /// Events reported for sources that were pending already, since the last build.
    wasted_events: Cell<usize>,
}

impl UrgentPoller {
    #[inline]
    pub(super) fn count_wasted_event(&self) {
        self.wasted_events.set(self.wasted_events.get() + 1);
    }

    pub(super) fn discard_if_it_covers(&self, priority: Priority) {
        if self.threshold.get().is_some_and(|threshold| priority < threshold) {
            self.threshold.set(None);
            self.poller.take();
        }
    }

    #[inline]
    pub(super) fn is_worth_building(&self, threshold: Priority, sources: usize) -> bool {
        self.threshold.get() != Some(threshold) && self.wasted_events.get() > BUILD_COST * sources
    }

    /// `list` names the descriptors to watch. If the kernel refuses, the main epoll goes on serving.
    #[cold]
    pub(super) fn build(
        &self,
        threshold: Priority,
        list: impl FnOnce(&mut dyn FnMut(BorrowedFd<'_>, Token, Events)),
    ) {
        self.wasted_events.set(0);
        let built = Poller::new().and_then(|poller| {
            let mut has_descriptors = io::Result::Ok(false);
            list(&mut |fd, token, events| {
                if has_descriptors.is_ok() {
                    has_descriptors = poller.add(fd, token, events - ONCE).map(|()| true);
                }
            });
            Ok(has_descriptors?.then(|| Rc::new(poller)))
        });
        self.threshold.set(built.is_ok().then_some(threshold));
        self.poller.replace(built.unwrap_or_default());
    }

    /// Whether it covers all that is more urgent than `priority`, and `is_empty` finds no event on it.
    #[inline]
    pub(super) fn is_quiet(
        &self,
        priority: Priority,
        is_empty: impl FnOnce(&Poller) -> bool,
    ) -> bool {
        if self.threshold.get().is_none_or(|threshold| threshold < priority) {
            return false;
        }
        let poller = self.poller.borrow().clone();
        poller.is_none_or(|poller| is_empty(&poller))
    }
}
