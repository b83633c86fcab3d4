//! The source behind a run queue: pending when told to be, and run in slices.

use std::io;

use crate::event::clock::is_paused;
use crate::event::header::Class;
use crate::event::node::Behaviour;
use crate::event::{Limitable, Loop, Mode, Ordinary, Source};
use crate::fairness::SliceInfo;

pub(crate) struct Tasks(());

impl Ordinary for Tasks {}
impl Limitable for Tasks {}

impl Behaviour for Tasks {
    fn name(&self) -> &'static str {
        "run queue"
    }
}

impl Loop {
    pub(crate) fn add_tasks(
        &self,
        class: Class,
        mut run: impl FnMut() + 'static,
    ) -> io::Result<Source<Tasks>> {
        self.add(Tasks(()), class, Mode::On, move |_| {
            run();
            Ok(())
        })
    }

    #[inline]
    pub(crate) fn trigger(&self, source: &Source<Tasks>) {
        self.0.scheduler.mark_pending(source.header());
    }

    /// What decides the slice of the run queue that is being dispatched.
    #[inline]
    pub(crate) fn slice_info(&self) -> SliceInfo {
        let reactor = &*self.0;
        SliceInfo {
            polled_at: reactor.last_poll.uptime(),
            is_outranked: reactor.scheduler.is_running_outranked(),
            has_watchdog: self.has_watchdog(),
            is_paused: is_paused(),
        }
    }

    /// Whether something has happened that the run queue must stop for.
    #[inline]
    pub(crate) fn is_interrupted(&self) -> bool {
        self.0.scheduler.is_interrupted()
    }

    /// Makes the loop poll the kernel before it dispatches again.
    pub(crate) fn require_poll(&self) {
        self.0.last_poll.outdate();
    }

    /// The priority of the most urgent pending source.
    #[cfg(feature = "tokio")]
    #[inline]
    pub(crate) fn next_priority(&self) -> Option<crate::Priority> {
        use crate::event::header::Headers;
        let slot = self.0.scheduler.first_pending()?;
        Some(self.0.sources.header(slot).priority.get())
    }

    /// Ends the current slice.
    pub(crate) fn interrupt(&self) {
        self.0.scheduler.interrupt();
    }
}
