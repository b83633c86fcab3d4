//! Sources that watch a file or a directory.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::rc::Rc;

use rustix::fs::OFlags;
use rustix::io::Errno;

use crate::event::header::{Class, Header};
use crate::event::node::{AnyNode, Behaviour};
use crate::event::reactor::Reactor;
use crate::event::shared::inotify::{Holding, Member, Membership};
use crate::event::{FileEvent, FileEvents, Limitable, Loop, Mode, Ordinary, Source};

/// The kind of source that [`Loop::add_inotify`] makes. See there for an example.
pub struct Inotify {
    events: FileEvents,
    path: Rc<Path>,
    /// Pins the inode until the next `prepare`, so that the watch can move to another priority.
    /// Holding it for longer would keep the kernel from reporting its deletion.
    inode: RefCell<Option<OwnedFd>>,
    membership: Cell<Option<Membership>>,
    holding: Cell<Holding>,
    offered: Rc<Cell<Option<Rc<FileEvent>>>>,
}

impl Ordinary for Inotify {}
impl Limitable for Inotify {}

fn proc_path(fd: BorrowedFd<'_>) -> String {
    format!("/proc/self/fd/{}", fd.as_raw_fd())
}

impl Inotify {
    fn hold(&self, reactor: &Reactor, holding: Holding) -> io::Result<()> {
        let before = self.holding.replace(holding);
        self.membership.get().map_or(Ok(()), |membership| {
            reactor.inotify_fds.change_holding(&reactor.registry, membership, before, holding)
        })
    }

    fn move_to(&self, reactor: &Reactor, membership: Option<Membership>) -> io::Result<()> {
        let released = self.hold(reactor, Holding::Nothing);
        if let Some(old) = self.membership.replace(membership) {
            reactor.inotify_fds.leave(&reactor.registry, old);
        }
        released
    }
}

impl Behaviour for Inotify {
    fn name(&self) -> &'static str {
        "inotify"
    }

    fn sync(&self, reactor: &Reactor, header: &Header) -> io::Result<()> {
        if !header.attached.get() {
            return self.move_to(reactor, None);
        }
        let priority = header.priority.get();
        if self.membership.get().is_none_or(|membership| membership.priority != priority) {
            let path = self.inode.borrow().as_ref().map(|inode| proc_path(inode.as_fd()));
            let offered = Rc::clone(&self.offered);
            let member = Member {
                slot: header.id.slot,
                events: self.events,
                path: Rc::clone(&self.path),
                offered,
            };
            let membership = reactor.inotify_fds.join(
                &reactor.registry,
                priority,
                &path.ok_or(Errno::OPNOTSUPP)?,
                member,
            )?;
            self.move_to(reactor, Some(membership))?;
        }
        self.hold(
            reactor,
            match (header.pending.get(), header.limited.get()) {
                (false, _) => Holding::Nothing,
                (true, false) => Holding::Queued,
                (true, true) => Holding::Limited,
            },
        )
    }

    fn before_wait(&self, _: &Reactor, _: &AnyNode) {
        self.inode.take();
    }

    fn finish(&self, reactor: &Reactor, _: &Header) {
        // This can fail only for a limited source, and one that has just run is not limited.
        let _ = self.hold(reactor, Holding::Nothing);
    }
}

impl Loop {
    /// Calls back for each of `events` on the file that `path` names now. The source starts
    /// [`On`](Mode::On), or [`Oneshot`](Mode::Oneshot) with [`FileEvents::ONESHOT`].
    ///
    /// The kernel queues 16,384 events by default. Past that, every source of the same priority
    /// gets [`FileEvents::OVERFLOW`], and goes on working. The priority can be changed only until
    /// the loop's next iteration. So that none is lost, the events of a priority also wait in that
    /// queue while one of its inotify sources is rate-limited.
    ///
    /// ```
    /// use sdev::event::{FileEvents, Loop};
    ///
    /// # let directory = tempfile::tempdir()?;
    /// # let directory = directory.path();
    /// let event_loop = Loop::new()?;
    /// let _source = event_loop.add_inotify(directory, FileEvents::CREATE, |source, event| {
    ///     assert_eq!(event.name().unwrap(), "new");
    ///     source.event_loop()?.exit(0)
    /// })?;
    /// std::fs::write(directory.join("new"), "")?;
    /// event_loop.run_to_exit()?;
    /// # std::io::Result::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of opening the path. `EINVAL` if `events` asks for nothing, `ENOSPC` at the user's
    /// limit of watches, and `ENOSYS` without `/proc`.
    #[doc(alias = "sd_event_add_inotify")]
    #[track_caller]
    pub fn add_inotify(
        &self,
        path: impl AsRef<Path>,
        events: FileEvents,
        callback: impl FnMut(&Source<Inotify>, &FileEvent) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Inotify>> {
        let mut flags = OFlags::PATH | OFlags::CLOEXEC;
        flags.set(OFlags::DIRECTORY, events.contains(FileEvents::ONLY_DIR));
        flags.set(OFlags::NOFOLLOW, events.contains(FileEvents::DONT_FOLLOW));
        let inode = rustix::fs::open(path.as_ref(), flags, rustix::fs::Mode::empty())?;
        let source = self.add_inotify_source(inode, events, callback)?;
        source.set_description(Some(&path.as_ref().to_string_lossy()));
        Ok(source)
    }

    /// [`add_inotify`](Self::add_inotify) for a file that is open. The caller may close it.
    ///
    /// # Errors
    ///
    /// As `add_inotify`.
    #[doc(alias = "sd_event_add_inotify_fd")]
    #[track_caller]
    pub fn add_inotify_fd(
        &self,
        fd: impl AsFd,
        events: FileEvents,
        callback: impl FnMut(&Source<Inotify>, &FileEvent) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Inotify>> {
        self.add_inotify_source(fd.as_fd().try_clone_to_owned()?, events, callback)
    }

    #[track_caller]
    fn add_inotify_source(
        &self,
        inode: OwnedFd,
        events: FileEvents,
        mut callback: impl FnMut(&Source<Inotify>, &FileEvent) -> io::Result<()> + 'static,
    ) -> io::Result<Source<Inotify>> {
        if events.unknown_bits() != 0 {
            return Err(Errno::INVAL.into());
        }
        self.0.check_open()?;
        let path = std::fs::read_link(proc_path(inode.as_fd())).map_err(|error| {
            if error.kind() == io::ErrorKind::NotFound { Errno::NOSYS.into() } else { error }
        })?;
        let inotify = Inotify {
            events,
            path: path.into(),
            inode: RefCell::new(Some(inode)),
            membership: Cell::default(),
            holding: Cell::new(Holding::Nothing),
            offered: Rc::default(),
        };
        let mode = if events.contains(FileEvents::ONESHOT) { Mode::Oneshot } else { Mode::On };
        let source = self.add(inotify, Class::Event, mode, move |source| {
            source.kind().offered.take().map_or(Ok(()), |event| callback(source, &event))
        })?;
        self.0.scheduler.ask_before_wait(source.header());
        Ok(source)
    }
}

impl Source<Inotify> {
    /// What the file is watched for.
    #[doc(alias = "sd_event_source_get_inotify_mask")]
    pub fn events(&self) -> FileEvents {
        self.kind().events
    }

    /// The resolved path that the file had when the source was added.
    #[doc(alias = "sd_event_source_get_inotify_path")]
    pub fn path(&self) -> &Path {
        &self.kind().path
    }
}
