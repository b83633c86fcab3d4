//! Sources that watch a child process.
//!
//! A pidfd reports only an exit. For stops and continuations, `SIGCHLD` prompts a scan that asks
//! about each child.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::rc::Rc;

use rustix::io::Errno;

use crate::event::header::{Class, Header};
use crate::event::node::Behaviour;
use crate::event::poller::Token;
use crate::event::reactor::Reactor;
use crate::event::{ChildEvents, ChildInfo, Events, Loop, Mode, Ordinary, Source};
use crate::sys::child as sys;
use crate::sys::fork::Process;
use crate::sys::signal::{Signal, is_blocked};

const JOB_CONTROL: ChildEvents =
    ChildEvents::from_bits(ChildEvents::STOPPED.bits() | ChildEvents::CONTINUED.bits());

/// The kind of source that [`Loop::add_child`] makes.
pub struct Child {
    pid: u32,
    pidfd: Rc<dyn AsFd>,
    events: ChildEvents,
    parent: Process,
    watched: Cell<Option<Events>>,
    /// The pidfd was readable before the exit could be collected, as when a tracer holds it.
    early: Cell<bool>,
    change: Cell<Option<ChildInfo>>,
    reaped: Cell<bool>,
    kill_on_drop: Cell<bool>,
}

impl Ordinary for Child {}

impl Child {
    fn needs_scan(&self) -> bool {
        self.events.intersects(JOB_CONTROL)
    }

    fn has_ended(&self) -> bool {
        self.change.get().is_some_and(|change| change.has_ended())
    }

    fn wait(&self, events: ChildEvents) -> io::Result<Option<ChildInfo>> {
        sys::wait(self.pidfd.as_fd(), events.bits().cast_signed() | libc::WNOHANG)
    }
}

impl Behaviour for Child {
    fn name(&self) -> &'static str {
        "child"
    }

    fn sync(&self, reactor: &Reactor, header: &Header) -> io::Result<()> {
        reactor.children.set_watched(self.pid, header.attached.get());
        if !self.needs_scan() {
            let events = if self.early.get() { Events::IN | Events::EDGE } else { Events::IN };
            let wanted = header.is_active().then_some(events);
            return reactor.watch(header, self.pidfd.as_fd(), &self.watched, wanted);
        }
        reactor.children.sync_scanned(header);
        reactor.sync_signalfds()
    }

    /// A scan calls this too. An exit is only peeked at, so that the callback sees a zombie.
    fn ready(&self, reactor: &Reactor, header: &Header, _: Events) -> io::Result<bool> {
        if header.pending.get() || (self.needs_scan() && self.has_ended()) {
            return Ok(false);
        }
        let Some(mut change) = self.wait(self.events | ChildEvents::NO_REAP)? else {
            if !self.needs_scan() && !self.early.replace(true) {
                self.sync(reactor, header)?;
            }
            return Ok(false);
        };
        if !change.has_ended() {
            // It may have changed again since. Whatever is consumed must be what is reported.
            change = self.wait(self.events & JOB_CONTROL).ok().flatten().unwrap_or(change);
        }
        self.change.set(Some(change));
        Ok(true)
    }

    fn finish(&self, reactor: &Reactor, header: &Header) {
        if !self.has_ended() {
            // A scan passes over a pending source, and may have used up its `SIGCHLD`.
            if header.is_active() {
                reactor.children.request_scan();
            }
        } else if !self.events.contains(ChildEvents::NO_REAP) {
            // The callback may have reaped it.
            let _ = self.wait(ChildEvents::EXITED);
            self.reaped.set(true);
        }
    }

    fn release(&self) -> io::Result<()> {
        if !self.kill_on_drop.get() || self.reaped.get() || !self.parent.is_current() {
            return Ok(());
        }
        let pidfd = self.pidfd.as_fd();
        let killed = match self.has_ended() {
            true => Ok(()),
            false => sys::send_signal(pidfd, Signal::KILL, None, 0),
        };
        match killed.and_then(|()| sys::wait(pidfd, libc::WEXITED)) {
            // Someone else has reaped it.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ECHILD)) => {
                Ok(())
            }
            result => result.map(drop),
        }
    }

    fn with_descriptor(&self, _: &Header, visit: &mut dyn FnMut(BorrowedFd<'_>, Token, Events)) {
        if let Some(events) = self.watched.get() {
            visit(self.pidfd.as_fd(), Token::WakeUp, events);
        }
    }
}

fn pid_of(pidfd: BorrowedFd<'_>) -> io::Result<u32> {
    let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", pidfd.as_raw_fd()))
        .map_err(|error| match rustix::io::fcntl_getfd(pidfd) {
            Err(errno) => errno.into(),
            Ok(_) if error.kind() == io::ErrorKind::NotFound => Errno::NOSYS.into(),
            Ok(_) => error,
        })?;
    match info.lines().find_map(|line| line.strip_prefix("Pid:")).map(|pid| pid.trim().parse()) {
        None => Err(Errno::NOTTY.into()),
        Some(Ok(0)) => Err(Errno::REMOTE.into()),
        Some(Ok(pid)) => Ok(pid),
        Some(Err(_)) => Err(Errno::SRCH.into()),
    }
}

impl Loop {
    /// Calls back when the child `pid` changes as `events` say. The source starts
    /// [`Oneshot`](Mode::Oneshot). A child that has ended is reaped right after the callback.
    /// Turn the source off by then: asking about a child that is gone fails the loop with `ECHILD`.
    ///
    /// # Errors
    ///
    /// `EINVAL` for a pid below 2 or for no or unknown events, and `ESRCH` if there is no such
    /// process. `EBUSY` if the loop has a source for it already, if exits are asked for while
    /// `SIGCHLD` is ignored, or if stops or continuations are asked for while it is not blocked.
    #[doc(alias = "sd_event_add_child")]
    #[track_caller]
    pub fn add_child(
        &self,
        pid: u32,
        events: ChildEvents,
        callback: impl FnMut(&Source<Child>, &ChildInfo) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Child>> {
        if pid <= 1 {
            return Err(Errno::INVAL.into());
        }
        self.check_child_events(events)?;
        self.check_unwatched(pid)?;
        self.add_child_source(pid, Rc::new(sys::open_pidfd(pid)?), events, callback)
    }

    /// [`add_child`](Self::add_child) for a child known by its pidfd, which the source holds.
    ///
    /// # Errors
    ///
    /// As `add_child`, and `ENOTTY` if it is not a pidfd, or `ENOSYS` without `/proc`.
    #[doc(alias = "sd_event_add_child_pidfd")]
    #[track_caller]
    pub fn add_child_pidfd(
        &self,
        pidfd: impl AsFd + 'static,
        events: ChildEvents,
        callback: impl FnMut(&Source<Child>, &ChildInfo) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Child>> {
        self.check_child_events(events)?;
        let pid = pid_of(pidfd.as_fd())?;
        self.check_unwatched(pid)?;
        self.add_child_source(pid, Rc::new(pidfd), events, callback)
    }

    fn check_child_events(&self, events: ChildEvents) -> io::Result<()> {
        if events.unknown_bits() != 0 || !events.intersects(ChildEvents::EXITED | JOB_CONTROL) {
            return Err(Errno::INVAL.into());
        }
        self.0.check_open()?;
        if (events.intersects(JOB_CONTROL) && !is_blocked(Signal::CHLD)?)
            || (events.contains(ChildEvents::EXITED) && sys::kernel_reaps_children()?)
        {
            return Err(Errno::BUSY.into());
        }
        Ok(())
    }

    fn check_unwatched(&self, pid: u32) -> io::Result<()> {
        if self.0.children.is_watched(pid) { Err(Errno::BUSY.into()) } else { Ok(()) }
    }

    #[track_caller]
    fn add_child_source(
        &self,
        pid: u32,
        pidfd: Rc<dyn AsFd>,
        events: ChildEvents,
        mut callback: impl FnMut(&Source<Child>, &ChildInfo) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Child>> {
        let child = Child {
            pid,
            pidfd,
            events,
            parent: self.0.registry.poller.owner,
            watched: Cell::default(),
            early: Cell::default(),
            change: Cell::default(),
            reaped: Cell::default(),
            kill_on_drop: Cell::default(),
        };
        self.add(child, Class::Event, Mode::Oneshot, move |source| {
            source.kind().change.get().map_or(Ok(()), |change| callback(source, &change))
        })
    }
}

impl Source<Child> {
    /// The child's process id.
    #[doc(alias = "sd_event_source_get_child_pid")]
    pub fn pid(&self) -> u32 {
        self.kind().pid
    }

    /// The child's pidfd.
    #[doc(alias = "sd_event_source_get_child_pidfd")]
    pub fn pidfd(&self) -> BorrowedFd<'_> {
        self.kind().pidfd.as_fd()
    }

    /// Whether freeing the source kills the child.
    #[doc(alias = "sd_event_source_get_child_process_own")]
    pub fn kills_on_drop(&self) -> bool {
        self.kind().kill_on_drop.get()
    }

    /// Makes freeing the source kill the child, and block until it is reaped.
    #[doc(alias = "sd_event_source_set_child_process_own")]
    pub fn set_kill_on_drop(&self, kill: bool) {
        self.kind().kill_on_drop.set(kill);
    }

    /// Sends the child a signal.
    ///
    /// # Errors
    ///
    /// `ESRCH` once its exit has been seen, and `EPERM` if this process may not signal it.
    pub fn send_signal(&self, signal: Signal) -> io::Result<()> {
        self.send_signal_with(signal, None, 0)
    }

    /// [`send_signal`](Self::send_signal) with the `siginfo_t` and the flags of
    /// pidfd_send_signal(2).
    ///
    /// # Errors
    ///
    /// As `send_signal`, and `EINVAL` if the kernel refuses `info` or `flags`.
    #[doc(alias = "sd_event_source_send_child_signal")]
    pub fn send_signal_with(
        &self,
        signal: Signal,
        info: Option<&[u8; 128]>,
        flags: u32,
    ) -> io::Result<()> {
        self.kind().parent.check_current()?;
        if self.kind().has_ended() {
            return Err(Errno::SRCH.into());
        }
        sys::send_signal(self.pidfd(), signal, info, flags)
    }
}
