//! The source behind a run queue: pending when told to be, and run in slices.

use std::io;

use crate::event::clock::uptime;
use crate::event::lookout::URGENT_SLICE;
use crate::event::node::{Behaviour, Class};
use crate::event::reactor::Reactor;
use crate::event::{Limitable, Loop, Mode, Ordinary, Source};

/// For how many microseconds tasks may run before their equals and the kernel get a turn. loom
/// replays schedules, so there nothing may depend on the clock.
const SLICE: u64 = if cfg!(loom) { u32::MAX as u64 } else { 200 };
/// The most polls that share one reading of the clock, when nothing needs better. A slice works its
/// way up to that, so slow polls are noticed early.
const LONGEST_STRIDE: u32 = 32;

pub(crate) struct Tasks(());

impl Ordinary for Tasks {}
impl Limitable for Tasks {}

impl Behaviour for Tasks {
    fn name(&self) -> &'static str {
        "run queue"
    }
}

/// The time for which the source being dispatched may go on working.
pub(crate) struct Slice<'a> {
    reactor: &'a Reactor,
    end: u64,
    stride: u32,
    longest_stride: u32,
    steps_left: u32,
}

impl Slice<'_> {
    /// To be asked after each step.
    #[inline]
    pub(crate) fn is_over(&mut self) -> bool {
        if self.reactor.interrupted.get() {
            return true;
        }
        self.steps_left -= 1;
        self.steps_left == 0 && {
            self.stride = (self.stride * 2).min(self.longest_stride);
            self.steps_left = self.stride;
            uptime() >= self.end
        }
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

    #[inline]
    pub(crate) fn slice(&self) -> Slice<'_> {
        let reactor = &*self.0;
        let outranked = reactor.most_urgent.get() < reactor.running.get();
        let length = if outranked { URGENT_SLICE } else { SLICE };
        let longest_stride = if outranked || self.has_watchdog() { 1 } else { LONGEST_STRIDE };
        let end = reactor.last_look.uptime.get() + length;
        Slice { reactor, end, stride: 1, longest_stride, steps_left: 1 }
    }

    /// Ends the current slice.
    pub(crate) fn interrupt(&self) {
        self.0.interrupted.set(true);
    }
}
