//! Waking whoever watches an eventfd for edges.

use std::os::fd::BorrowedFd;

use rustix::io::{retry_on_intr, write};

/// Safe in a signal handler. Nobody may come to repeat a wake, so a refusal gets a second try.
pub(crate) fn notify(eventfd: BorrowedFd<'_>) -> rustix::io::Result<()> {
    let attempt = || retry_on_intr(|| write(eventfd, &1_u64.to_ne_bytes()));
    attempt().or_else(|_| attempt()).map(drop)
}
