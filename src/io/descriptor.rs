//! A borrowed descriptor, and its entries in the loops that watch it.
//!
//! A thread that has to wait adds the descriptor to its own loop. The entries in other loops are
//! then removed, unless someone still waits.
#![allow(unsafe_code, reason = "the descriptor is kept as a number, beside its owner")]

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::panic::Location;
use std::sync::Arc;
use std::{io, mem};

use rustix::fs::{FileType, fstat};
use rustix::io::Errno;

use crate::error::Doing;
use crate::event::Events;
use crate::event::relays::{Relay, Subscriber, Unwatch};
use crate::task::executor::Executor;
use crate::task::{KeepAlive, context};

#[derive(Debug)]
pub(super) struct Descriptor {
    /// `None` once it may have been closed.
    number: Option<RawFd>,
    first: Option<Entry>,
    extras: Option<Box<Extras>>,
}

/// What few descriptors need, kept apart so that an idle connection stays small.
#[derive(Debug, Default)]
struct Extras {
    entries: Vec<Entry>,
    /// The file's device and inode, if its owner may swap it for another.
    file: Option<(u64, u64)>,
    /// What each loop's relay is called in dumps.
    description: Option<&'static str>,
}

#[derive(Debug)]
struct Entry {
    executor: KeepAlive,
    /// Of its relay in the executor's loop.
    key: u32,
    interest: Events,
    /// `None` if there is no relay yet, and the entry only keeps the loop alive.
    unwatch: Option<Unwatch>,
}

impl Entry {
    fn unwatch(&self, fd: BorrowedFd<'_>) {
        self.unwatch.iter().for_each(|unwatch| unwatch.unwatch(fd));
    }

    fn release(self) {
        let key = self.unwatch.map(|_| self.key);
        self.executor.release_after(move |it| _ = key.map(|key| it.event_loop.remove_relay(key)));
    }
}

/// Entries that their loops no longer watch. Drop this once no lock is held.
#[derive(Default)]
pub(super) struct Removed(Option<Entry>, Vec<Entry>);

impl Drop for Removed {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Entry::release);
        while let Some(entry) = self.1.pop() {
            entry.release();
        }
    }
}

impl Descriptor {
    /// The owner must keep `fd` open until [`forget`](Self::forget), or call
    /// [`remember_file`](Self::remember_file) before it can be closed.
    pub(super) fn new(fd: BorrowedFd<'_>, description: Option<&'static str>) -> Self {
        let extras = description.map(|_| Box::new(Extras { description, ..Extras::default() }));
        Self { number: Some(fd.as_raw_fd()), first: None, extras }
    }

    /// The descriptor, unless its number has been given up and may be another file's by now.
    #[inline]
    pub(super) fn fd(&mut self) -> Option<BorrowedFd<'_>> {
        // SAFETY: it is open as `new` requires, and `forget` cannot be called during this borrow.
        // If the file was remembered, it is only inspected until it has proved to be the same.
        let fd = unsafe { BorrowedFd::borrow_raw(self.number?) };
        let file = self.extras.as_ref().and_then(|extras| extras.file);
        if file.is_some_and(|file| is_another_file(fd, file)) {
            self.number = None;
        }
        self.number.map(|_| fd)
    }

    /// From now on, every use of the number first checks that it still stands for this file.
    pub(super) fn remember_file(&mut self) {
        // Where a sandbox refuses this, the owner is trusted, as it is for any other descriptor.
        let stat = self.fd().and_then(|fd| fstat(fd).ok());
        self.extras.get_or_insert_default().file = stat.map(|stat| (stat.st_dev, stat.st_ino));
    }

    /// Whether it is a file of /proc or /sys, the only regular ones that epoll takes. To poll such
    /// a file, in whatever way, may use its event up.
    pub(super) fn is_regular_file(&mut self) -> bool {
        let stat = self.fd().and_then(|fd| fstat(fd).ok());
        stat.is_some_and(|stat| FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile)
    }

    #[inline]
    fn entry_in(&mut self, here: &Executor) -> Option<&mut Entry> {
        let is_here = |entry: &&mut Entry| entry.executor.id() == here.id;
        let first = self.first.as_mut().filter(is_here);
        first.or_else(|| self.extras.as_mut()?.entries.iter_mut().find(is_here))
    }

    /// Whether the executor's loop watches for all of `interest`.
    #[inline]
    pub(super) fn is_watched(&mut self, here: &Executor, interest: Events) -> bool {
        self.entry_in(here).is_some_and(|entry| entry.interest.contains(interest))
            && (self.extras.is_none() || self.fd().is_some())
    }

    /// Keeps the executor alive, and leaves the watching until someone has to wait.
    pub(super) fn belong_to(&mut self, here: &Executor) {
        let executor = KeepAlive::new(here);
        self.first = Some(Entry { executor, key: 0, interest: Events::empty(), unwatch: None });
    }

    /// Has the executor's loop watch for `interest`. If `moves`, other loops no longer do.
    #[track_caller]
    pub(super) fn watch(
        &mut self,
        here: &Executor,
        interest: Events,
        subscriber: Arc<dyn Subscriber>,
        moves: bool,
    ) -> io::Result<Removed> {
        let key = self.entry_in(here).filter(|it| it.unwatch.is_some()).map(|it| it.key);
        let description = self.extras.as_ref().and_then(|extras| extras.description);
        let fd = self.fd().ok_or_else(swapped)?;
        if let Some(key) = key {
            (here.event_loop.set_relay_events(key, fd, interest))
                .doing("watch for writability with epoll")?;
            self.entry_in(here).into_iter().for_each(|entry| entry.interest = interest);
            return Ok(Removed::default());
        }
        let executor = KeepAlive::new(here);
        let relay =
            Relay { subscriber, events: interest, location: Location::caller(), description };
        let (key, unwatch) = (here.event_loop.add_relay(fd, relay))
            .map_err(|error| explain_refusal(error, fd, here.event_loop.epoll()))
            .doing(format_args!("watch descriptor {} with epoll", fd.as_raw_fd()))?;
        let entry = Entry { executor, key, interest, unwatch: Some(unwatch) };
        let is_unwatched = self.first.as_ref().is_some_and(|first| first.unwatch.is_none());
        let removed = if moves || is_unwatched { self.unwatch() } else { Removed::default() };
        match self.first {
            None => self.first = Some(entry),
            Some(_) => self.extras.get_or_insert_default().entries.push(entry),
        }
        Ok(removed)
    }

    fn take_entries(&mut self) -> Removed {
        let others = self.extras.as_mut().map(|extras| mem::take(&mut extras.entries));
        Removed(self.first.take(), others.unwrap_or_default())
    }

    /// Takes the descriptor out of every loop.
    pub(super) fn unwatch(&mut self) -> Removed {
        let removed = self.take_entries();
        self.fd().inspect(|&fd| removed.0.iter().chain(&removed.1).for_each(|it| it.unwatch(fd)));
        removed
    }

    /// Takes it out of this thread's loop, which is closing and drops the relay itself.
    pub(super) fn unwatch_here(&mut self) -> Option<KeepAlive> {
        let is_here = |entry: &mut Entry| context::executor_if(entry.executor.id()).is_some();
        let entry = (self.first.take_if(is_here))
            .or_else(|| self.extras.as_mut()?.entries.extract_if(.., is_here).next())?;
        self.fd().inspect(|&fd| entry.unwatch(fd));
        Some(entry.executor)
    }

    /// Never uses the number again. Closing a file's last descriptor takes it out of every epoll, so
    /// `unwatch` can be left out if that follows.
    pub(super) fn forget(&mut self) -> Removed {
        self.number = None;
        self.take_entries()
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
