//! A second epoll that holds only the sources above some priority, and the futures' descriptors.
//!
//! While a loop works through a backlog, it must still notice what is more urgent. The main epoll
//! would report the whole backlog again each time; this one stays quiet. It is never updated: any
//! change to what it covers discards it. It is built again once polls of the main epoll have wasted
//! as much as building it costs.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use super::flags::Events;
use super::poller::{Batch, ONCE, Poller, Token};
use super::priority::Priority;

/// What building costs for each source of the loop, in events reported.
const BUILD_COST: usize = 4;

#[derive(Default)]
pub(super) struct UrgentPoller {
    /// If it is built, it covers the sources that are more urgent than this.
    threshold: Cell<Option<Priority>>,
    /// `None` if none of them has a descriptor.
    epoll: RefCell<Option<Epoll>>,
    /// Events reported for sources that were pending already, since the last build.
    wasted_events: Cell<usize>,
}

struct Epoll {
    poller: Poller,
    descriptors: usize,
    batch: Batch,
}

impl UrgentPoller {
    #[inline]
    pub(super) fn count_wasted_event(&self) {
        self.wasted_events.set(self.wasted_events.get() + 1);
    }

    pub(super) fn discard_if_it_covers(&self, priority: Priority) {
        if self.threshold.get().is_some_and(|threshold| priority < threshold) {
            self.threshold.set(None);
            self.epoll.take();
        }
    }

    #[inline]
    pub(super) fn is_worth_building(&self, threshold: Priority, sources: usize) -> bool {
        self.threshold.get() != Some(threshold) && self.wasted_events.get() > BUILD_COST * sources
    }

    /// Puts off building until as much has been wasted again.
    pub(super) fn postpone(&self) {
        self.wasted_events.set(0);
    }

    /// `list` names the descriptors to watch. If the kernel refuses, the main epoll goes on serving.
    pub(super) fn build(
        &self,
        threshold: Priority,
        list: impl FnOnce(&mut dyn FnMut(BorrowedFd<'_>, Events)),
    ) {
        self.postpone();
        let built = Poller::new().and_then(|poller| {
            let mut counted = io::Result::Ok(0);
            list(&mut |fd, events| {
                // One-shot would go silent here after the first event, since nobody arms it again.
                if let Ok(count) = counted {
                    counted = poller.add(fd, Token::WakeUp, events - ONCE).map(|()| count + 1);
                }
            });
            let descriptors = counted?;
            Ok((descriptors != 0).then(|| Epoll { poller, descriptors, batch: Batch::default() }))
        });
        self.threshold.set(built.is_ok().then_some(threshold));
        self.epoll.replace(built.unwrap_or_default());
    }

    /// Whether it covers all that is more urgent than `priority`, and none of that has an event.
    /// The events themselves are left for the main epoll to report.
    #[inline]
    pub(super) fn is_quiet(&self, priority: Priority) -> bool {
        self.threshold.get().is_some_and(|threshold| threshold >= priority)
            && self.epoll.borrow_mut().as_mut().is_none_or(
                |Epoll { poller, descriptors, batch }| {
                    poller.poll(batch, *descriptors, Some(Duration::ZERO)).is_ok()
                        && batch.len() == 0
                },
            )
    }
}
