//! Sources that watch a child process.
//!
//! A pidfd reports only an exit. For stops and continuations, `SIGCHLD` prompts a scan that asks
//! about each child.

mod handle;

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use handle::{ChildHandle, pid_of};
use rustix::io::Errno;

use crate::event::header::{Class, Header};
use crate::event::node::Behaviour;
use crate::event::reactor::Reactor;
use crate::event::{ChildEvents, ChildInfo, Events, Loop, Mode, Ordinary, Source};
use crate::sys::child as sys;
use crate::sys::fork::Process;
use crate::sys::signal::{Signal, is_blocked};

const JOB_CONTROL: ChildEvents =
    ChildEvents::from_bits(ChildEvents::STOPPED.bits() | ChildEvents::CONTINUED.bits());

/// The kind of source that [`Loop::add_child`] makes. See there for an example.
pub struct Child {
    pid: u32,
    handle: ChildHandle,
    events: ChildEvents,
    parent: Process,
    watched: Cell<Option<Events>>,
    /// The pidfd was readable before the exit could be collected, as when a tracer holds it. From
    /// then on it is watched for edges.
    is_early: Cell<bool>,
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
        self.handle.wait(events.bits().cast_signed() | libc::WNOHANG)
    }

    /// The descriptor is readable although there is no exit to collect. Left so, it would keep the
    /// loop from sleeping.
    fn stop_spinning(&self, reactor: &Reactor, header: &Header) -> io::Result<()> {
        if self.handle.ask_again_later()? || self.is_early.replace(true) {
            return Ok(());
        }
        self.sync(reactor, header)
    }
}

impl Behaviour for Child {
    fn name(&self) -> &'static str {
        "child"
    }

    fn sync(&self, reactor: &Reactor, header: &Header) -> io::Result<()> {
        reactor.children.set_watched(self.pid, header.attached.get());
        if !self.needs_scan() {
            let events = if self.is_early.get() { Events::IN | Events::EDGE } else { Events::IN };
            let wanted = header.is_active().then_some(events);
            return reactor.watch(header, self.handle.as_fd(), &self.watched, wanted);
        }
        reactor.children.sync_scanned(header);
        reactor.sync_signalfds()
    }

    /// A scan calls this too. An exit is only peeked at, so that the callback sees a zombie.
    fn ready(&self, reactor: &Reactor, header: &Header, _: Events) -> io::Result<bool> {
        if header.pending.get() || (self.needs_scan() && self.has_ended()) {
            return Ok(false);
        }
        if self.reaped.get() {
            // A pidfd would say the same, but the child's number may be another's by now.
            return Err(Errno::CHILD.into());
        }
        let Some(mut change) = self.wait(self.events | ChildEvents::NO_REAP)? else {
            if !self.needs_scan() {
                self.stop_spinning(reactor, header)?;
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
            reactor.children.request_scan_of(header);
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
        let killed = match self.has_ended() {
            true => Ok(()),
            false => self.handle.send_signal(Signal::KILL, None, 0),
        };
        match killed.and_then(|()| self.handle.wait(libc::WEXITED)) {
            // Someone else has reaped it.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ECHILD)) => {
                Ok(())
            }
            result => result.map(drop),
        }
    }

    fn with_descriptor(&self, visit: &mut dyn FnMut(BorrowedFd<'_>, Events)) {
        if let Some(events) = self.watched.get() {
            visit(self.handle.as_fd(), events);
        }
    }
}

impl Loop {
    /// Calls back when the child `pid` changes as `events` say. The source starts
    /// [`Oneshot`](Mode::Oneshot). A child that has ended is reaped right after the callback.
    /// Turn the source off by then: asking about a child that is gone fails the loop with `ECHILD`.
    ///
    /// Where a sandbox refuses pidfds, the loop asks about the child from time to time, and so
    /// notices an exit up to 64 ms late.
    ///
    /// ```
    /// use sdev::event::{ChildEvents, Loop};
    ///
    /// let child = std::process::Command::new("sh").args(["-c", "exit 3"]).spawn()?;
    /// let event_loop = Loop::new()?;
    /// let _source = event_loop.add_child(child.id(), ChildEvents::EXITED, |source, info| {
    ///     source.event_loop()?.exit(info.status().code().unwrap_or(-1))
    /// })?;
    /// assert_eq!(event_loop.run_to_exit()?, 3);
    /// # std::io::Result::Ok(())
    /// ```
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
        self.add_child_source(pid, ChildHandle::open(pid)?, events, callback)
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
        self.add_child_source(pid, ChildHandle::Pidfd(Rc::new(pidfd)), events, callback)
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
        handle: ChildHandle,
        events: ChildEvents,
        mut callback: impl FnMut(&Source<Child>, &ChildInfo) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Child>> {
        let child = Child {
            pid,
            handle,
            events,
            parent: self.0.registry.poller.owner,
            watched: Cell::default(),
            is_early: Cell::default(),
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

    /// Whether [`pidfd`](Self::pidfd) is one. It is not if a sandbox has refused to open it.
    pub fn has_pidfd(&self) -> bool {
        matches!(self.kind().handle, ChildHandle::Pidfd(_))
    }

    /// The child's pidfd. Without [one](Self::has_pidfd) it is a stand-in, which the kernel's calls
    /// on pidfds refuse.
    #[doc(alias = "sd_event_source_get_child_pidfd")]
    pub fn pidfd(&self) -> BorrowedFd<'_> {
        self.kind().handle.as_fd()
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
    /// As `send_signal`, and `EINVAL` if the kernel refuses `info` or `flags`. Without a pidfd,
    /// either of them gives `EOPNOTSUPP`.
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
        self.kind().handle.send_signal(signal, info, flags)
    }
}
