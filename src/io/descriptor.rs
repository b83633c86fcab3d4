//! A borrowed descriptor, and its entries in the loops that watch it.
//!
//! A thread that has to wait adds the descriptor to its own loop. The entries in other loops are
//! then removed, unless someone still waits.
#![allow(unsafe_code, reason = "the descriptor is kept as a number, beside its owner")]

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::{io, mem};

use rustix::fs::{FileType, fstat};
use rustix::io::Errno;

use crate::error::Doing;
use crate::event::Events;
use crate::event::kind::relay::{Listener, Unwatch};
use crate::task::executor::Executor;
use crate::task::{KeepAlive, context};

#[derive(Debug)]
pub(super) struct Descriptor {
    /// `None` once it may have been closed.
    number: Option<RawFd>,
    /// The file's device and inode, if its owner may swap it for another.
    file: Option<Box<(u64, u64)>>,
    entries: Vec<Entry>,
}

#[derive(Debug)]
struct Entry {
    executor: KeepAlive,
    /// Of the source, in the executor's `relays`.
    key: u32,
    interest: Events,
    unwatch: Unwatch,
}

/// Entries that their loops no longer watch. Drop this once no lock is held.
#[derive(Default)]
pub(super) struct Removed(Vec<Entry>);

impl Drop for Removed {
    fn drop(&mut self) {
        for Entry { executor, key, .. } in self.0.drain(..) {
            executor.release_after(move |executor| {
                let _dropped_after_the_borrow = executor.relays.borrow_mut().remove(key as usize);
            });
        }
    }
}

impl Descriptor {
    /// The owner must keep `fd` open until [`forget`](Self::forget), or call
    /// [`remember_file`](Self::remember_file) before it can be closed.
    pub(super) fn new(fd: BorrowedFd<'_>) -> Self {
        Self { number: Some(fd.as_raw_fd()), file: None, entries: Vec::new() }
    }

    /// The descriptor, unless its number has been given up and may be another file's by now.
    #[inline]
    pub(super) fn fd(&mut self) -> Option<BorrowedFd<'_>> {
        // SAFETY: it is open as `new` requires, and `forget` cannot be called during this borrow.
        // If the file was remembered, it is only inspected until it has proved to be the same.
        let fd = unsafe { BorrowedFd::borrow_raw(self.number?) };
        if self.file.as_deref().is_some_and(|&file| is_another_file(fd, file)) {
            self.number = None;
        }
        self.number.map(|_| fd)
    }

    /// From now on, every use of the number first checks that it still stands for this file.
    pub(super) fn remember_file(&mut self) {
        // Where a sandbox refuses this, the owner is trusted, as it is for any other descriptor.
        let stat = self.fd().and_then(|fd| fstat(fd).ok());
        self.file = stat.map(|stat| Box::new((stat.st_dev, stat.st_ino)));
    }

    /// Whether it is a file of /proc or /sys, the only regular ones that epoll takes. To poll such
    /// a file, in whatever way, may use its event up.
    pub(super) fn is_regular_file(&mut self) -> bool {
        let stat = self.fd().and_then(|fd| fstat(fd).ok());
        stat.is_some_and(|stat| FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile)
    }

    /// Whether the executor's loop watches for all of `interest`.
    #[inline]
    pub(super) fn is_watched(&mut self, here: &Executor, interest: Events) -> bool {
        let is_it = |it: &Entry| it.executor.id() == here.id && it.interest.contains(interest);
        self.entries.iter().any(is_it) && self.fd().is_some()
    }

    /// Has the executor's loop watch for `interest`. If `moves`, other loops no longer do.
    #[track_caller]
    pub(super) fn watch(
        &mut self,
        here: &Executor,
        interest: Events,
        listener: Arc<dyn Listener>,
        description: Option<&'static str>,
        moves: bool,
    ) -> io::Result<Removed> {
        let existing = self.entries.iter().position(|entry| entry.executor.id() == here.id);
        let key = existing.map(|at| self.entries[at].key as usize);
        let fd = self.fd().ok_or_else(swapped)?;
        if let Some((at, key)) = existing.zip(key) {
            here.relays.borrow()[key]
                .watch(fd, interest)
                .doing("watch for writability with epoll")?;
            self.entries[at].interest = interest;
            return Ok(Removed::default());
        }
        let executor = KeepAlive::new(here);
        let (relay, unwatch) = (here.event_loop.add_relay(listener))
            .and_then(|(relay, unwatch)| relay.watch(fd, interest).map(|()| (relay, unwatch)))
            .map_err(|error| explain_refusal(error, fd, here.event_loop.epoll()))
            .doing(format_args!("watch descriptor {} with epoll", fd.as_raw_fd()))?;
        description.inspect(|&text| relay.set_description(Some(text)));
        let key = here.relays.borrow_mut().insert(relay) as u32;
        let removed = if moves { self.unwatch() } else { Removed::default() };
        self.entries.reserve_exact(1);
        self.entries.push(Entry { executor, key, interest, unwatch });
        Ok(removed)
    }

    /// Takes the descriptor out of every loop.
    pub(super) fn unwatch(&mut self) -> Removed {
        let entries = mem::take(&mut self.entries);
        self.fd().inspect(|&fd| entries.iter().for_each(|entry| entry.unwatch.unwatch(fd)));
        Removed(entries)
    }

    /// Takes it out of this thread's loop, which is closing and drops the source itself.
    pub(super) fn unwatch_here(&mut self) -> Option<KeepAlive> {
        let is_here = |entry: &Entry| context::executor_if(entry.executor.id()).is_some();
        let entry = self.entries.swap_remove(self.entries.iter().position(is_here)?);
        self.fd().inspect(|&fd| entry.unwatch.unwatch(fd));
        Some(entry.executor)
    }

    /// Never uses the number again. Closing a file's last descriptor takes it out of every epoll, so
    /// `unwatch` can be left out if that follows.
    pub(super) fn forget(&mut self) -> Removed {
        self.number = None;
        Removed(mem::take(&mut self.entries))
    }
}

#[cold]
fn is_another_file(fd: BorrowedFd<'_>, file: (u64, u64)) -> bool {
    fstat(fd).map_or_else(|errno| errno == Errno::BADF, |stat| (stat.st_dev, stat.st_ino) != file)
}

fn swapped() -> io::Error {
    io::Error::other(
        "cannot wait: the value inside this Async has closed the descriptor that it was registered \
         with, so take it out with into_inner and make a new Async",
    )
}

/// "Operation not permitted" would send the user looking for a missing privilege.
fn explain_refusal(error: io::Error, fd: BorrowedFd<'_>, epoll: BorrowedFd<'_>) -> io::Error {
    // This changes nothing, and gives `EINVAL` for a file that can be watched. A sandbox gives
    // `EPERM` for every file, so also for the loop's own.
    let is_refused = |fd| rustix::event::epoll::delete(fd, fd) == Err(Errno::PERM);
    if error.raw_os_error() != Some(libc::EPERM) || !is_refused(fd) || is_refused(epoll) {
        return error;
    }
    io::Error::new(error.kind(), "it is a regular file, or another that is always ready")
}
