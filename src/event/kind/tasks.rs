//! The source behind a run queue: pending when told to be, and run in slices.

use std::io;

use crate::event::clock::is_paused;
use crate::event::node::{Behaviour, Class};
use crate::event::{Limitable, Loop, Mode, Ordinary, Source};
use crate::fairness::Turn;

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
        self.0.mark_pending(source.header());
    }

    /// What decides the slice of the run queue that is being dispatched.
    #[inline]
    pub(crate) fn turn(&self) -> Turn {
        let reactor = &*self.0;
        Turn {
            polled_at: reactor.last_look.uptime.get(),
            is_outranked: reactor.most_urgent.get() < reactor.running.get(),
            has_watchdog: self.has_watchdog(),
            is_paused: is_paused(),
        }
    }

    /// Whether something has happened that the run queue must stop for.
    #[inline]
    pub(crate) fn is_interrupted(&self) -> bool {
        self.0.interrupted.get()
    }

    /// Makes the loop poll the kernel before it dispatches again.
    pub(crate) fn require_poll(&self) {
        self.0.last_look.outdate();
    }

    /// Ends the current slice.
    pub(crate) fn interrupt(&self) {
        self.0.interrupted.set(true);
    }
}
