//! Sources and loops in words, for logs and dumps.

use std::fmt;
use std::os::fd::AsRawFd;

use super::clock::{duration, micros_down};
use super::node::AnyNode;
use super::{Loop, Mode};
use crate::wheel::NEVER;

/// The description is quoted and escaped, so that it cannot forge a line of a log.
impl fmt::Display for AnyNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} source", self.kind.name())?;
        if let Some(description) = self.header.description() {
            write!(f, " {description:?}")?;
        }
        write!(f, " added at {}", self.header.location)
    }
}

impl AnyNode {
    pub(super) fn write_row(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let header = &self.header;
        let mode = match header.mode.get() {
            Mode::Off => "off",
            Mode::On => "on",
            Mode::Oneshot => "oneshot",
        };
        write!(f, "{self}: priority {}, {mode}", header.priority.get())?;
        let mut watched = None;
        self.kind.mirror(header, &mut |fd, _, _| watched = Some(fd.as_raw_fd()));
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

impl Loop {
    /// A line about the loop, then one for each source.
    pub(crate) fn write_dump(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reactor = &self.0;
        let nodes: Vec<_> = reactor.sources.borrow().iter().map(|(_, node)| node.clone()).collect();
        writeln!(
            f,
            "loop: {} iterations, {} wake-ups, {} sources, {} timers",
            self.iteration(),
            self.wake_ups(),
            nodes.len(),
            reactor.timers.len(),
        )?;
        nodes.iter().try_for_each(|node| {
            node.write_row(f)?;
            writeln!(f)
        })
    }
}

impl fmt::Debug for Loop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Loop")
            .field("state", &self.state())
            .field("iteration", &self.iteration())
            .field("sources", &self.0.sources.borrow().len())
            .finish_non_exhaustive()
    }
}
