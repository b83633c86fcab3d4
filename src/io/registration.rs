//! A descriptor's place in the loops that watch it, and what is known of its readiness.
//!
//! The descriptor is registered once, for edges. Readiness and waiters are shared between
//! threads. A thread that has to wait takes a *seat* in its own loop; the other seats are given
//! up unless someone still waits.
#![allow(unsafe_code, reason = "the descriptor is kept as a number, beside its owner")]

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::{io, mem};

use rustix::io::Errno;

use super::waiters::Waiters;
use crate::error::Doing;
use crate::event::Events;
use crate::event::kind::relay::{Listener, Unwatch};
use crate::sync::lock;
use crate::task::executor::Executor;
use crate::task::{KeepAlive, budget, context, lifecycle, waiting};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

/// Must be dropped before its descriptor is closed: declare it first in a struct.
#[derive(Debug)]
pub(crate) struct Registration(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    /// By direction: how many edges there have been. Changed only under the lock.
    edges: [AtomicU32; 2],
    /// By direction: the count of edges at which an operation found nothing left.
    drained: [AtomicU32; 2],
    /// An end of stream, an error or urgent data has been seen. Each can cut a read short.
    irregular: AtomicBool,
    /// What is watched in order to read.
    read_interest: Events,
    /// What each loop's source is called in logs and dumps.
    description: Option<&'static str>,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    /// `None` once the registration is dropped, after which the descriptor may be closed.
    fd: Option<RawFd>,
    waiters: [Waiters; 2],
    seats: Vec<Seat>,
}

#[derive(Debug)]
struct Seat {
    executor: KeepAlive,
    key: usize,
    interest: Events,
    unwatch: Unwatch,
}

impl State {
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the owner keeps it open until the registration is dropped, and that clears the
        // number under the lock which this borrow holds.
        self.fd.map(|fd| unsafe { BorrowedFd::borrow_raw(fd) })
    }

    /// Takes the descriptor out of every loop. Call `vacate` once the lock is released.
    fn unwatch(&mut self) -> Vec<Seat> {
        let seats = mem::take(&mut self.seats);
        self.fd().inspect(|&fd| seats.iter().for_each(|seat| seat.unwatch.unwatch(fd)));
        seats
    }
}

fn vacate(seats: Vec<Seat>) {
    for Seat { executor, key, .. } in seats {
        executor.release_after(move |executor| {
            let _relay = executor.relays.borrow_mut().remove(key);
        });
    }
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

impl Registration {
    /// Registers with this thread's default loop. Both directions count as ready at first.
    #[track_caller]
    pub(crate) fn new(fd: BorrowedFd<'_>) -> io::Result<Self> {
        Self::register(fd, Events::IN | Events::PRI | Events::RDHUP, None)
    }

    /// `new` for a datagram socket whose source has a description.
    #[cfg(feature = "netlink")]
    #[track_caller]
    pub(crate) fn described(fd: BorrowedFd<'_>, description: &'static str) -> io::Result<Self> {
        Self::register(fd, Events::IN, Some(description))
    }

    /// Registers for `interest` in place of readability, which counts as absent until an edge.
    #[track_caller]
    pub(crate) fn for_edges(fd: BorrowedFd<'_>, interest: Events) -> io::Result<Self> {
        let registration = Self::register(fd, interest, None)?;
        registration.0.drained[Direction::Read as usize].store(1, Relaxed);
        Ok(registration)
    }

    #[track_caller]
    fn register(
        fd: BorrowedFd<'_>,
        interest: Events,
        description: Option<&'static str>,
    ) -> io::Result<Self> {
        let state =
            State { fd: Some(fd.as_raw_fd()), waiters: Default::default(), seats: Vec::new() };
        let registration = Self(Arc::new(Shared {
            edges: [1, 1].map(AtomicU32::new),
            drained: Default::default(),
            irregular: AtomicBool::new(false),
            read_interest: interest,
            description,
            state: Mutex::new(state),
        }));
        let executor = lifecycle::ensure_executor()?;
        let seat = registration.take_seat(&executor, fd, interest)?;
        lock(&registration.0.state).seats = vec![seat];
        executor.tidy_unless_running();
        Ok(registration)
    }

    #[track_caller]
    fn take_seat(&self, executor: &Executor, fd: BorrowedFd, interest: Events) -> io::Result<Seat> {
        let keep_alive = KeepAlive::new(executor);
        let added = executor.event_loop.add_relay(self.0.clone());
        let (relay, unwatch) = added
            .and_then(|(relay, unwatch)| relay.watch(fd, interest).map(|()| (relay, unwatch)))
            .map_err(|error| explain_refusal(error, fd, executor.event_loop.epoll()))
            .doing(format_args!("watch descriptor {} with epoll", fd.as_raw_fd()))?;
        self.0.description.inspect(|&text| relay.set_description(Some(text)));
        let key = executor.relays.borrow_mut().insert(relay);
        Ok(Seat { executor: keep_alive, key, interest, unwatch })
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
        mut operation: impl FnMut() -> io::Result<T>,
        is_short: impl FnOnce(&T) -> bool,
    ) -> Poll<io::Result<T>> {
        let drained = &self.0.drained[direction as usize];
        budget::spend(cx, |cx| {
            loop {
                let edges = self.0.edges[direction as usize].load(Acquire);
                if edges == drained.load(Relaxed) {
                    if self.wait(direction, edges, cx.waker())? {
                        return Poll::Pending;
                    }
                    continue;
                }
                match operation() {
                    Ok(output) => {
                        if is_short(&output) && !self.0.irregular.load(Relaxed) {
                            drained.store(edges, Relaxed);
                        }
                        return Poll::Ready(Ok(output));
                    }
                    Err(error) => match error.kind() {
                        io::ErrorKind::WouldBlock => drained.store(edges, Relaxed),
                        io::ErrorKind::Interrupted => {}
                        _ => return Poll::Ready(Err(error)),
                    },
                }
            }
        })
    }

    /// Waits for an edge on the reading side, and uses up all that there have been.
    pub(crate) fn poll_edge(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let read = Direction::Read as usize;
        self.poll(Direction::Read, cx, || {
            self.0.drained[read].store(self.0.edges[read].load(Acquire), Relaxed);
            Ok(())
        })
    }

    /// Registers the waker, unless there has been another edge since `edges`.
    fn wait(&self, direction: Direction, edges: u32, waker: &Waker) -> io::Result<bool> {
        let executor = waiting::executor_for(waker)?;
        // Writability is watched only once it is needed, since it wakes the loop for nothing.
        let write = if direction == Direction::Write { Events::OUT } else { Events::empty() };
        let interest = self.0.read_interest | write;
        let mut state = lock(&self.0.state);
        if self.0.edges[direction as usize].load(Relaxed) != edges {
            return Ok(false);
        }
        let seated =
            |seat: &Seat| seat.executor.id() == executor.id && seat.interest.contains(interest);
        let left = match state.seats.iter().any(seated) {
            true => None,
            false => Some(self.reseat(&mut state, &executor, interest)?),
        };
        let swept = state.waiters[direction as usize].add(waker);
        drop(state);
        swept.into_iter().for_each(Waiters::wake);
        left.into_iter().for_each(vacate);
        Ok(true)
    }

    /// Has this thread's loop watch for `interest`, and gives the seats that are no longer needed.
    #[cold]
    fn reseat(
        &self,
        state: &mut State,
        here: &Executor,
        interest: Events,
    ) -> io::Result<Vec<Seat>> {
        let Some(fd) = state.fd() else { return Ok(Vec::new()) };
        if let Some(at) = state.seats.iter().position(|seat| seat.executor.id() == here.id) {
            let relay = &here.relays.borrow()[state.seats[at].key];
            relay.watch(fd, interest).doing("watch for writability with epoll")?;
            state.seats[at].interest = interest;
            return Ok(Vec::new());
        }
        let seat = self.take_seat(here, fd, interest)?;
        let alone = state.waiters.iter().all(Waiters::is_empty);
        let left = if alone { state.unwatch() } else { Vec::new() };
        state.seats.push(seat);
        Ok(left)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        let seats = state.unwatch();
        state.fd = None;
        let _given_up = mem::take(&mut state.waiters);
        drop(state);
        vacate(seats);
    }
}

impl Listener for Shared {
    fn hear(&self, events: Events) {
        let failed = Events::ERR | Events::HUP;
        if events.intersects(failed | Events::RDHUP | Events::PRI) {
            self.irregular.store(true, Relaxed);
        }
        let mut state = lock(&self.state);
        let mut edge = |direction: Direction, interest: Events| {
            events.intersects(interest | failed).then(|| {
                let edges = &self.edges[direction as usize];
                edges.store(edges.load(Relaxed).wrapping_add(1), Release);
                mem::take(&mut state.waiters[direction as usize])
            })
        };
        let readers = edge(Direction::Read, self.read_interest);
        let writers = edge(Direction::Write, Events::OUT);
        drop(state);
        readers.into_iter().chain(writers).for_each(Waiters::wake);
    }

    fn with_fd(&self, visit: &mut dyn FnMut(BorrowedFd<'_>)) {
        lock(&self.state).fd().inspect(|&fd| visit(fd));
    }

    fn abandon(&self) {
        let mut state = lock(&self.state);
        if let Some(at) =
            state.seats.iter().position(|seat| context::executor_if(seat.executor.id()).is_some())
        {
            let seat = state.seats.swap_remove(at);
            state.fd().inspect(|&fd| seat.unwatch.unwatch(fd));
        }
        let waiters = mem::take(&mut state.waiters);
        drop(state);
        waiters.into_iter().for_each(Waiters::wake);
    }
}
