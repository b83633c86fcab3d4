//! Waking whoever watches an eventfd for edges.

use std::os::fd::BorrowedFd;

use rustix::io::{retry_on_intr, write};

/// Safe in a signal handler. Nobody may come to repeat a wake, so a refusal gets a second try.
pub(crate) fn ring(eventfd: BorrowedFd<'_>) -> rustix::io::Result<()> {
    let ring = || retry_on_intr(|| write(eventfd, &1_u64.to_ne_bytes()));
    ring().or_else(|_| ring()).map(drop)
}
