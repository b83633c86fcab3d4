//! What is known of a descriptor's readiness, and who waits for it. Threads share both.
//!
//! The descriptor is registered once, for edges. A read that finds nothing left notes how many
//! edges there had been, and is not tried again before the next. That memory is only as new as
//! the loop's last poll of the kernel, so it must not decide anything:
//!
//! - It is not used for a caller that only peeks, outside sdev's tasks, or on the paused clock.
//! - A timer that is due lets the loop poll the kernel first. See `time::overdue`.
//!
//! A write is always tried. The kernel takes one long before it reports room, and may take a short
//! one where it refused a long one.

use std::os::fd::BorrowedFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::{Context, Poll, Waker};
use std::{io, mem};

use super::descriptor::{Descriptor, Removed};
use super::ready::Changes;
use super::turns;
use super::waiters::Waiters;
use crate::event::Events;
use crate::event::relays::Subscriber;
use crate::sync::lock;
use crate::task::executor::Executor;
use crate::task::{budget, lifecycle, waiting};

const READABLE: Events =
    Events::from_bits(Events::IN.bits() | Events::PRI.bits() | Events::RDHUP.bits());

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

/// Where a descriptor comes from, which tells what may have been done with it out of sight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// A socket that sdev has made.
    NewSocket,
    /// One that sdev has accepted or is connecting. It is added to epoll at its first wait, since a
    /// short connection may have none.
    NewConnection,
    /// A socket that the program has made. It may have duplicates.
    AdoptedSocket,
    Other,
}

/// What has happened to a descriptor.
mod flag {
    /// The program has borrowed it, and may have duplicated it or taken urgent data.
    pub(super) const EXPOSED: u8 = 1;
    /// An end of stream, an error or urgent data has been seen.
    pub(super) const IRREGULAR: u8 = 2;
    /// It was adopted, and no read has found it empty yet.
    pub(super) const NEVER_EMPTY: u8 = 4;
    pub(super) const READ_SHUT: u8 = 8;

    /// With any of these a read may stop short although more is queued. Urgent data that the program
    /// takes before the loop has seen it leaves no sign but its mark, where a read stops.
    pub(super) const READS_MAY_STOP_SHORT: u8 = EXPOSED | IRREGULAR | NEVER_EMPTY;
}

/// The count of edges at which a read found nothing left. Counts are odd, so the default
/// matches none.
#[derive(Debug, Default)]
pub(super) struct Drained(AtomicU32);

/// Must be dropped before its descriptor is closed: declare it first in a struct.
#[derive(Debug)]
pub(crate) struct Registration(pub(super) Arc<Shared>);

#[derive(Debug)]
pub(super) struct Shared {
    /// By direction. Each edge adds two, under the lock.
    edges: [AtomicU32; 2],
    /// For the reads that have no memory of their own.
    drained: Drained,
    origin: Origin,
    flags: AtomicU8,
    /// What is watched in order to read.
    read_interest: Events,
    this: Weak<Self>,
    pub(super) state: Mutex<State>,
}

#[derive(Debug)]
pub(super) struct State {
    pub(super) descriptor: Descriptor,
    readers: Waiters,
    /// Most descriptors never have any.
    writers: Option<Box<Waiters>>,
    pub(super) changes: Changes,
}

impl State {
    #[inline]
    pub(super) fn waiters(&mut self, direction: Direction) -> &mut Waiters {
        match direction {
            Direction::Read => &mut self.readers,
            Direction::Write => self.writers.get_or_insert_default(),
        }
    }

    #[inline]
    fn take_waiters(&mut self, direction: Direction) -> Waiters {
        match direction {
            Direction::Read => mem::take(&mut self.readers),
            Direction::Write => self.writers.as_deref_mut().map(mem::take).unwrap_or_default(),
        }
    }

    #[inline]
    fn has_crowd(&self, direction: Direction) -> bool {
        let waiters = if direction == Direction::Read {
            Some(&self.readers)
        } else {
            self.writers.as_deref()
        };
        waiters.is_some_and(|waiters| waiters.queued() > turns::FEW)
    }

    fn is_awaited(&self) -> bool {
        !(self.readers.is_empty() && self.writers.as_deref().is_none_or(Waiters::is_empty))
    }
}

impl Registration {
    /// Registers with this thread's default loop. Both directions count as ready at first.
    #[track_caller]
    pub(crate) fn new(fd: BorrowedFd<'_>) -> io::Result<Self> {
        Self::with_origin(fd, Origin::Other)
    }

    #[track_caller]
    pub(super) fn with_origin(fd: BorrowedFd<'_>, origin: Origin) -> io::Result<Self> {
        Self::register(fd, origin, READABLE, None)
    }

    /// `new` for a datagram socket whose relay has a description.
    #[cfg(feature = "netlink")]
    #[track_caller]
    pub(crate) fn described(fd: BorrowedFd<'_>, description: &'static str) -> io::Result<Self> {
        Self::register(fd, Origin::Other, Events::IN, Some(description))
    }

    /// Registers for `interest` in place of the usual readability. See [`Changes`] for why `IN` is
    /// watched as well.
    #[track_caller]
    pub(crate) fn for_edges(fd: BorrowedFd<'_>, interest: Events) -> io::Result<Self> {
        Self::register(fd, Origin::Other, interest | Events::IN, None)
    }

    #[track_caller]
    fn register(
        fd: BorrowedFd<'_>,
        origin: Origin,
        read_interest: Events,
        description: Option<&'static str>,
    ) -> io::Result<Self> {
        let (readers, writers, changes) = Default::default();
        let descriptor = Descriptor::new(fd, None);
        let registration = Self(Arc::new_cyclic(|this| Shared {
            edges: [1, 1].map(AtomicU32::new),
            drained: Drained::default(),
            origin,
            flags: AtomicU8::new(if origin == Origin::AdoptedSocket {
                flag::NEVER_EMPTY
            } else {
                0
            }),
            read_interest,
            this: this.clone(),
            state: Mutex::new(State { descriptor, readers, writers, changes }),
        }));
        let executor = lifecycle::ensure_executor()?;
        // A failure may close the executor, which must not happen under the lock.
        let mut descriptor = Descriptor::new(fd, description);
        match origin {
            Origin::NewConnection => descriptor.belong_to(&executor),
            _ => drop(descriptor.watch(&executor, read_interest, registration.0.clone(), false)?),
        }
        lock(&registration.0.state).descriptor = descriptor;
        executor.do_housekeeping_unless_running();
        Ok(registration)
    }

    /// Tries `operation` until it stops giving `WouldBlock`, waiting for an edge in between.
    #[inline]
    pub(crate) fn poll<T>(
        &self,
        direction: Direction,
        cx: &mut Context<'_>,
        operation: impl FnMut() -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        self.poll_draining(direction, cx, operation, |_| false)
    }

    /// `poll` where `is_short` may prove that nothing is left, which saves the call that would
    /// fail. The kernel promises that only for a short read of a TCP stream.
    #[inline]
    pub(crate) fn poll_draining<T>(
        &self,
        direction: Direction,
        cx: &mut Context<'_>,
        operation: impl FnMut() -> io::Result<T>,
        is_short: impl FnOnce(&T) -> bool,
    ) -> Poll<io::Result<T>> {
        self.poll_remembering(&self.0.drained, direction, cx, operation, is_short)
    }

    /// `poll_draining` for a read that may succeed where others would block, or the reverse.
    #[inline]
    pub(super) fn poll_remembering<T>(
        &self,
        Drained(drained): &Drained,
        direction: Direction,
        cx: &mut Context<'_>,
        mut operation: impl FnMut() -> io::Result<T>,
        is_short: impl FnOnce(&T) -> bool,
    ) -> Poll<io::Result<T>> {
        let (shared, is_read) = (&*self.0, direction == Direction::Read);
        budget::spend(cx, |cx| {
            loop {
                let edges = shared.edges(direction);
                let is_drained = is_read && edges == drained.load(Relaxed);
                if !(is_drained && budget::use_cached_readiness(cx.waker())) {
                    match operation() {
                        Ok(output) => {
                            if is_read {
                                let is_drained =
                                    is_short(&output) && !shared.has(flag::READS_MAY_STOP_SHORT);
                                drained.store(if is_drained { edges } else { 0 }, Relaxed);
                            }
                            return Poll::Ready(Ok(output));
                        }
                        Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                        Err(error) if error.kind() != io::ErrorKind::WouldBlock => {
                            return Poll::Ready(Err(error));
                        }
                        Err(_) if is_read => {
                            drained.store(edges, Relaxed);
                            if shared.has(flag::NEVER_EMPTY) {
                                shared.flags.fetch_and(!flag::NEVER_EMPTY, Relaxed);
                            }
                        }
                        Err(_) => {}
                    }
                }
                if self.wait(direction, edges, cx.waker())? {
                    return Poll::Pending;
                }
            }
        })
    }

    /// Registers the waker, unless there has been another edge since `edges`.
    pub(super) fn wait(&self, direction: Direction, edges: u32, waker: &Waker) -> io::Result<bool> {
        let executor = waiting::executor_for(waker)?;
        // Writability is watched only once it is needed, since it wakes the loop for nothing.
        let interest = self.0.read_interest | self.0.interest(direction);
        let mut state = lock(&self.0.state);
        if self.0.edges(direction) != edges {
            return Ok(false);
        }
        let _removed = match state.descriptor.is_watched(&executor, interest) {
            true => None,
            false => Some(self.watch(&mut state, &executor, interest)?),
        };
        let swept = state.waiters(direction).add(waker);
        drop(state);
        if let Some(swept) = swept {
            swept.into_iter().for_each(Waker::wake);
        }
        Ok(true)
    }

    #[cold]
    fn watch(&self, state: &mut State, here: &Executor, interest: Events) -> io::Result<Removed> {
        budget::note_new_watch();
        state.changes.expect_report();
        let moves = !state.is_awaited();
        state.descriptor.watch(here, interest, self.0.clone(), moves)
    }

    /// The program is given the descriptor, and may do anything with it.
    #[inline]
    pub(crate) fn expose(&self) {
        if !self.0.has(flag::EXPOSED) {
            self.0.flags.fetch_or(flag::EXPOSED, Relaxed);
        }
    }

    /// The descriptor's owner is about to run code that could close it.
    pub(super) fn guard_against_swap(&self) {
        lock(&self.0.state).descriptor.remember_file();
    }

    /// Whether reading has been shut down. Datagram sockets and Unix listeners then still give
    /// `WouldBlock`, although nothing more will come, and a blocking call would return.
    #[inline]
    pub(crate) fn is_read_shut(&self) -> bool {
        self.0.has(flag::READ_SHUT)
    }

    /// Wakes those whom a shutdown concerns. Epoll tells nothing while a Unix socket is full.
    pub(crate) fn note_shutdown(&self, how: std::net::Shutdown) {
        use std::net::Shutdown;
        let read = if how == Shutdown::Write { Events::empty() } else { Events::RDHUP };
        let write = if how == Shutdown::Read { Events::empty() } else { Events::OUT };
        self.0.deliver(read | write, true);
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let is_ours = matches!(self.0.origin, Origin::NewSocket | Origin::NewConnection);
        let has_no_duplicate = is_ours && !self.0.has(flag::EXPOSED);
        let mut state = lock(&self.0.state);
        let _unwatched = (!has_no_duplicate).then(|| state.descriptor.unwatch());
        let _forgotten = state.descriptor.forget();
        let _given_up = (mem::take(&mut state.readers), state.writers.take());
        drop(state);
    }
}

impl Shared {
    #[inline]
    pub(super) fn edges(&self, direction: Direction) -> u32 {
        self.edges[direction as usize].load(Acquire)
    }

    #[inline]
    pub(super) fn interest(&self, direction: Direction) -> Events {
        if direction == Direction::Read { self.read_interest } else { Events::OUT }
    }

    pub(super) fn is_socket(&self) -> bool {
        self.origin != Origin::Other
    }

    #[inline]
    fn has(&self, any_of: u8) -> bool {
        self.flags.load(Relaxed) & any_of != 0
    }

    pub(super) fn wake_all(&self, direction: Direction) {
        let waiters = lock(&self.state).take_waiters(direction);
        waiters.wake();
    }

    /// Counts an edge in each direction that `events` concern, and wakes all or the next in turn.
    #[inline(never)]
    fn deliver(&self, events: Events, wakes_all: bool) {
        let failed = Events::ERR | Events::HUP;
        if events.intersects(failed | Events::RDHUP | Events::PRI) {
            let shut = if events.contains(Events::RDHUP) { flag::READ_SHUT } else { 0 };
            self.flags.fetch_or(flag::IRREGULAR | shut, Relaxed);
        }
        for direction in [Direction::Read, Direction::Write] {
            if events.intersects(self.interest(direction) | failed) {
                self.count_edge(direction, events, wakes_all);
            }
        }
    }

    #[inline(always)]
    fn count_edge(&self, direction: Direction, events: Events, wakes_all: bool) {
        let mut state = lock(&self.state);
        let edges = &self.edges[direction as usize];
        edges.store(edges.load(Relaxed).wrapping_add(2), Release);
        if direction == Direction::Read && !self.is_socket() {
            state.changes.count(events);
        }
        if state.has_crowd(direction) && !wakes_all {
            return self.wake_crowd(state, direction);
        }
        let waiters = state.take_waiters(direction);
        drop(state);
        waiters.wake();
    }

    #[cold]
    fn wake_crowd(&self, mut state: MutexGuard<'_, State>, direction: Direction) {
        // A change of a regular file is for everyone.
        let takes_turns = self.is_socket() || !state.descriptor.is_regular_file();
        let woken = match takes_turns {
            true => state.waiters(direction).begin_round(),
            false => state.take_waiters(direction),
        };
        drop(state);
        woken.wake();
        if takes_turns && let Some(this) = self.this.upgrade() {
            turns::pass(this, direction, 1);
        }
    }
}

impl Subscriber for Shared {
    fn on_events(&self, events: Events) {
        match events {
            Events::IN => self.count_edge(Direction::Read, events, false),
            _ => self.deliver(events, events.intersects(Events::HUP | Events::RDHUP)),
        }
    }

    fn with_fd(&self, visit: &mut dyn FnMut(BorrowedFd<'_>)) {
        lock(&self.state).descriptor.fd().inspect(|&fd| visit(fd));
    }

    fn on_loop_closed(&self) {
        let mut state = lock(&self.state);
        let _keep_alive = state.descriptor.unwatch_here();
        let waiters = [Direction::Read, Direction::Write].map(|it| state.take_waiters(it));
        drop(state);
        waiters.into_iter().for_each(Waiters::wake);
    }
}
