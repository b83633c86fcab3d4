//! Waiting for readiness itself, with no operation to try.
//!
//! The caller reads and writes out of sight, so only the kernel knows what is left, and it is asked
//! each time. The exception is `PRI` on a regular file, where asking may use the event up.

use std::future::poll_fn;
use std::io;
use std::os::fd::BorrowedFd;
use std::task::{Context, Poll};

use rustix::event::{PollFd, PollFlags, Timespec};

use super::{Direction, Registration};
use crate::event::Events;
use crate::sync::lock;
use crate::task::budget;

/// Those of `interest` that hold now, with any error or hang-up.
pub(super) fn poll_now(fd: BorrowedFd<'_>, interest: Events) -> io::Result<Events> {
    let mut fds = [PollFd::new(&fd, PollFlags::from_bits_retain(interest.bits() as u16))];
    rustix::io::retry_on_intr(|| rustix::event::poll(&mut fds, Some(&Timespec::default())))?;
    Ok(Events::from_bits(fds[0].revents().bits().into()))
}

/// Gives `WouldBlock` unless [`poll_now`] finds something.
pub(crate) fn check_ready(fd: BorrowedFd<'_>, interest: Events) -> io::Result<()> {
    match poll_now(fd, interest)? == Events::empty() {
        true => Err(io::ErrorKind::WouldBlock.into()),
        false => Ok(()),
    }
}

/// How often a regular file has changed.
///
/// /proc/self/mountinfo shows `PRI` only to the first who polls it after a change, and that may be
/// an outer loop that polls ours. It is always readable, though, so the edge still comes.
#[derive(Debug, Default)]
pub(super) struct Changes {
    count: u16,
    /// The count when a future last returned.
    told: u16,
    /// Epoll reports what is ready when a file is added or modified, and that edge is no change.
    has_had_report: bool,
}

impl Changes {
    pub(super) fn expect_report(&mut self) {
        self.has_had_report = false;
    }

    #[inline]
    pub(super) fn count(&mut self, events: Events) {
        if std::mem::replace(&mut self.has_had_report, true) || events.contains(Events::PRI) {
            // It must not wrap round to a count that a waiter takes for "no change".
            let next = self.count.wrapping_add(1);
            self.count = if next == self.told { next.wrapping_add(1) } else { next };
        }
    }
}

impl Registration {
    pub(super) async fn ready(&self, fd: BorrowedFd<'_>, interest: Events) -> io::Result<Events> {
        let known =
            Events::IN | Events::OUT | Events::PRI | Events::RDHUP | Events::ERR | Events::HUP;
        if interest == Events::empty() || !known.contains(interest) {
            let message = format!("cannot wait for {interest:?}: name one or more of {known:?}");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        let changes_before = (interest.contains(Events::PRI) && !self.0.is_socket())
            .then(|| lock(&self.0.state))
            .and_then(|mut state| state.descriptor.is_regular_file().then_some(state.changes.told));
        poll_fn(|cx| budget::spend(cx, |cx| self.poll_ready(cx, fd, interest, changes_before)))
            .await
    }

    /// Waits for a regular file to change, and uses up all the changes that there have been.
    pub(crate) fn poll_edge(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        budget::spend(cx, |cx| {
            loop {
                let edges = self.0.edges(Direction::Read);
                let told = lock(&self.0.state).changes.told;
                if self.has_changed(cx, told) {
                    return Poll::Ready(Ok(()));
                }
                if self.wait(Direction::Read, edges, cx.waker())? {
                    return Poll::Pending;
                }
            }
        })
    }

    fn poll_ready(
        &self,
        cx: &mut Context<'_>,
        fd: BorrowedFd<'_>,
        interest: Events,
        changes_before: Option<u16>,
    ) -> Poll<io::Result<Events>> {
        let directions: &[Direction] = match interest.contains(Events::OUT) {
            true if interest == Events::OUT => &[Direction::Write],
            true => &[Direction::Read, Direction::Write],
            false => &[Direction::Read],
        };
        'ask: loop {
            let edges = [Direction::Read, Direction::Write].map(|it| self.0.edges(it));
            let found = match changes_before {
                None => poll_now(fd, interest)?,
                Some(before) => self.file_events(cx, fd, interest, before)?,
            };
            if found != Events::empty() {
                return Poll::Ready(Ok(found));
            }
            for &direction in directions {
                if !self.wait(direction, edges[direction as usize], cx.waker())? {
                    continue 'ask;
                }
            }
            return Poll::Pending;
        }
    }

    fn file_events(
        &self,
        cx: &Context<'_>,
        fd: BorrowedFd<'_>,
        interest: Events,
        changes_before: u16,
    ) -> io::Result<Events> {
        let others = interest & (Events::IN | Events::OUT);
        let found = if others == Events::empty() { others } else { poll_now(fd, others)? & others };
        Ok(if self.has_changed(cx, changes_before) { found | Events::PRI } else { found })
    }

    fn has_changed(&self, cx: &Context<'_>, since: u16) -> bool {
        let changes = &mut lock(&self.0.state).changes;
        if changes.count == since {
            // There is no choice here, but a timer that is due must know.
            budget::use_cached_readiness(cx.waker());
            return false;
        }
        changes.told = changes.count;
        true
    }
}
