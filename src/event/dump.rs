//! Sources and loops in words and in figures, for dumps and metrics.

use std::fmt;
use std::os::fd::AsRawFd;
use std::time::Duration;

use super::clock::{duration, micros_down};
use super::event_loop::Loop;
use super::header::Mode;
use super::node::AnyNode;
use super::source::{Kind, Source, WeakSource};
use crate::wheel::NEVER;

impl AnyNode {
    fn write_row(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let header = &self.header;
        let mode = match header.mode.get() {
            Mode::Off => "off",
            Mode::On => "on",
            Mode::Oneshot => "oneshot",
        };
        write!(f, "{self}: priority {}, {mode}", header.priority.get())?;
        let mut watched = None;
        self.kind.with_descriptor(&mut |fd, _| watched = Some(fd.as_raw_fd()));
        if let Some(fd) = watched {
            write!(f, ", descriptor {fd}")?;
        }
        for (flag, word) in [(&header.pending, "pending"), (&header.limited, "rate-limited")] {
            if flag.get() {
                write!(f, ", {word}")?;
            }
        }
        match self.kind.deadline() {
            None => Ok(()),
            Some((_, NEVER)) => f.write_str(", never due"),
            Some((clock, deadline)) => {
                let left = duration(deadline.saturating_sub(micros_down(clock.now())));
                write!(f, ", due in {left:?} on {clock:?}")
            }
        }
    }
}

/// A loop's figures. The times count from `Loop::start_accounting`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Accounts {
    pub(crate) busy: Duration,
    pub(crate) longest_stall: Duration,
    pub(crate) sources: usize,
    pub(crate) timers: usize,
}

impl Loop {
    pub(crate) fn start_accounting(&self) {
        self.0.busy_time.start_measuring(self.0.progress.is_stepping());
    }

    pub(crate) fn accounts(&self) -> Accounts {
        let (busy, longest_stall) = self.0.busy_time.total_and_longest();
        Accounts {
            busy,
            longest_stall,
            sources: self.0.source_count(),
            timers: self.0.timers.len(),
        }
    }

    /// A line about the loop, then one for each source.
    pub(crate) fn write_dump(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reactor = &self.0;
        let nodes = reactor.sources.select(|_| true);
        writeln!(
            f,
            "loop: {} iterations, {} wake-ups, {} sources, {} timers",
            self.iteration(),
            self.wake_ups(),
            reactor.source_count(),
            reactor.timers.len(),
        )?;
        nodes.iter().try_for_each(|node| {
            node.write_row(f)?;
            writeln!(f)
        })?;
        reactor.relays.all().iter().try_for_each(|relay| writeln!(f, "{relay}"))
    }
}

impl fmt::Debug for Loop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loop")
            .field("state", &self.state())
            .field("iteration", &self.iteration())
            .field("sources", &self.0.source_count())
            .finish_non_exhaustive()
    }
}

impl<K: Kind> fmt::Debug for Source<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.node().write_row(f)
    }
}

impl<K: Kind> fmt::Debug for WeakSource<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WeakSource").field(&self.upgrade()).finish()
    }
}
