//! Reads the socket on behalf of whoever waits.
//!
//! No task does this in the background. Each waiter reads until its own queue has something, and
//! fills the others' on the way. So the work runs at the priority of the task that needs it, and
//! what nobody asks for stays with the kernel.

use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;
use std::{fmt, io, mem};

use super::router::Router;
use super::socket::{Received, Socket};
use crate::error::Doing;
use crate::io::{Direction, Registration};
use crate::report::warning;
use crate::sync::lock;
use crate::sys::fork::Process;
use crate::task::budget;
use crate::time::{Sleep, sleep};

/// How many datagrams a waiter reads before it lets other tasks run.
const BATCH: usize = 32;
/// How long a dump whose reader takes nothing holds others back. That reader may be waiting for
/// one of them.
const STALL_TIMEOUT: Duration = Duration::from_millis(100);

pub(super) struct Driver {
    registration: Registration,
    owner: Process,
    state: Mutex<State>,
}

pub(super) struct State {
    pub(super) socket: Socket,
    pub(super) router: Router,
}

/// How a waiter treats a dump whose reader is behind. The two share one socket, so reading on
/// means queueing more of the dump.
#[derive(Debug)]
pub(super) enum Pacing {
    /// For a request, which that very reader may be waiting for.
    ReadOn,
    /// Holds how far the dump's reader had come when the timer was started.
    Wait(Option<(u64, Sleep)>),
}

impl Driver {
    #[track_caller]
    pub(super) fn new(socket: Socket) -> io::Result<Self> {
        let owner = Process::current().doing("prepare to notice forks")?;
        let registration = Registration::described(socket.as_fd(), "route netlink")?;
        let state = Mutex::new(State { socket, router: Router::default() });
        Ok(Self { registration, owner, state })
    }

    /// A forked child shares the socket, and would take its parent's messages and memberships.
    pub(super) fn check_process(&self) -> io::Result<()> {
        self.owner.check_current().doing("use a netlink connection that was opened before a fork")
    }

    pub(super) fn with<T>(&self, action: impl FnOnce(&mut State) -> T) -> T {
        let mut state = lock(&self.state);
        let output = action(&mut state);
        let woken = mem::take(&mut state.router.woken);
        let failures = mem::take(&mut state.socket.failures);
        drop(state);
        failures.iter().for_each(|error| warning!("{error}"));
        woken.into_iter().for_each(Waker::wake);
        output
    }

    /// Reads until `take` finds something. It also gives the place of its queue's waker.
    pub(super) fn poll<T>(
        &self,
        cx: &mut Context<'_>,
        pacing: &mut Pacing,
        take: impl Fn(&mut Router) -> (Option<T>, &mut Option<Waker>),
    ) -> Poll<io::Result<T>> {
        self.check_process()?;
        let take_or_leave = |waker: Option<Waker>| {
            let (found, _unused_wakers) = self.with(|state| match take(&mut state.router) {
                (None, place) => (None, [mem::replace(place, waker), None]),
                (found, place) => (found, [place.take(), waker]),
            });
            found.map_or(Poll::Pending, |found| Poll::Ready(Ok(found)))
        };
        budget::spend(cx, |cx| {
            for _ in 0..BATCH {
                if let found @ Poll::Ready(_) = take_or_leave(None) {
                    return found;
                }
                if self.poll_step(cx, pacing)?.is_pending() {
                    return take_or_leave(Some(cx.waker().clone()));
                }
            }
            let found = take_or_leave(None);
            if found.is_pending() {
                cx.waker().wake_by_ref();
            }
            found
        })
    }

    fn poll_step(&self, cx: &mut Context<'_>, pacing: &mut Pacing) -> Poll<io::Result<()>> {
        let (busy, back_pressure) = self.with(|State { router, .. }| {
            (router.busy, router.dump().and_then(|dump| dump.back_pressure()))
        });
        match (pacing, back_pressure) {
            (Pacing::Wait(timer), Some(progress)) => {
                timer.take_if(|(then, _)| *then != progress);
                let (_, stall) = timer.get_or_insert_with(|| (progress, sleep(STALL_TIMEOUT)));
                ready!(Pin::new(stall).poll(cx));
                self.with(|state| state.router.dump().map(|dump| dump.stalled = true));
                *timer = None;
            }
            (Pacing::Wait(timer), None) => *timer = None,
            (Pacing::ReadOn, _) => {}
        }
        if busy {
            return Poll::Ready(self.with(State::step).map(drop));
        }
        self.registration.poll(Direction::Read, cx, || match self.with(State::step)? {
            true => Ok(()),
            false => Err(io::ErrorKind::WouldBlock.into()),
        })
    }
}

impl State {
    /// Reads at most one datagram and sends at most one. False if there was nothing to do.
    fn step(&mut self) -> io::Result<bool> {
        let Self { socket, router } = self;
        // The kernel also uses a read's error to say that it could not build a notification.
        let received = socket.receive().inspect_err(|_| router.note_overrun())?;
        let is_empty = matches!(received, Received::Empty);
        match received {
            Received::Reply(datagram) => router.route_reply(datagram),
            Received::Broadcast(group, datagram) => router.route_broadcast(group, datagram),
            Received::Overrun => router.note_overrun(),
            Received::Noise => {}
            Received::Empty => router.note_empty(),
        }
        let sent = router.send_next(is_empty, |request| socket.send(request));
        router.busy = sent || !is_empty;
        Ok(router.busy)
    }
}

impl fmt::Debug for Driver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Driver").finish_non_exhaustive()
    }
}
