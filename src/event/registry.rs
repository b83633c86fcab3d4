//! What the kernel watches for a loop. Changes go through here, so that the urgent poller never
//! outlives what it was built from.

use std::cell::Cell;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::flags::Events;
use super::header::Header;
use super::poller::{Poller, Token};
use super::priority::Priority;
use super::urgent::UrgentPoller;

pub(super) struct Registry {
    pub(super) poller: Arc<Poller>,
    pub(super) urgent: UrgentPoller,
}

impl Registry {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self { poller: Arc::new(Poller::new()?), urgent: UrgentPoller::default() })
    }

    /// Changes what a source's `fd` is watched for, from `watched` to `wanted`. `None` is not at all.
    pub(super) fn update(
        &self,
        header: &Header,
        fd: BorrowedFd<'_>,
        watched: &Cell<Option<Events>>,
        wanted: Option<Events>,
    ) -> io::Result<()> {
        self.urgent.discard_if_it_covers(header.urgency());
        match (watched.get(), wanted) {
            (_, None) => self.poller.remove(fd),
            (None, Some(events)) => self.poller.add(fd, header.token(), events)?,
            (Some(_), Some(events)) => self.poller.modify(fd, header.token(), events)?,
        }
        watched.set(wanted);
        Ok(())
    }

    /// Watches a descriptor that several sources share.
    pub(super) fn add_shared(&self, fd: BorrowedFd<'_>, token: Token) -> io::Result<()> {
        self.urgent.discard_if_it_covers(Priority::FIRST);
        self.poller.add(fd, token, Events::IN)
    }

    pub(super) fn remove_shared(&self, fd: BorrowedFd<'_>) {
        self.urgent.discard_if_it_covers(Priority::FIRST);
        self.poller.remove(fd);
    }
}
