//! Changes to files and directories, as a stream.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use futures_core::{FusedStream, Stream};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

use crate::error::Doing;
use crate::event::FileEvent;
pub use crate::event::FileEvents;
use crate::io::{Direction, Registration};
use crate::sys::fork::Process;
use crate::task::budget;

/// Something that happened to a watched file, or to an entry of a watched directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    watched: Arc<Path>,
    entry: Option<PathBuf>,
    events: FileEvents,
    cookie: u32,
}

impl Change {
    /// What happened.
    pub fn events(&self) -> FileEvents {
        self.events
    }

    /// What it happened to: the watched path, followed by the name of the entry if there is one.
    pub fn path(&self) -> &Path {
        self.entry.as_deref().unwrap_or(&self.watched)
    }

    /// The path that was given to [`Watcher::add`].
    pub fn watched(&self) -> &Path {
        &self.watched
    }

    /// The number that the two halves of a rename share. Zero for other changes.
    pub fn cookie(&self) -> u32 {
        self.cookie
    }
}

/// Watches any number of files and directories. It is also an endless [`Stream`].
///
/// Changes come in the order in which they happened. They wait in the kernel, which merges one with
/// an equal one just before it, and holds `fs.inotify.max_queued_events` of them: 16,384 by
/// default. See [inotify(7)](https://man7.org/linux/man-pages/man7/inotify.7.html).
///
/// ```
/// use sdev::watch::{FileEvents, Watcher};
///
/// # sdev::block_on(async {
/// # let directory = tempfile::tempdir()?;
/// # let directory = directory.path();
/// let mut watcher = Watcher::new()?;
/// watcher.add(directory, FileEvents::CLOSE_WRITE | FileEvents::MOVED_TO)?;
/// std::fs::write(directory.join("service.conf"), "workers = 4")?;
/// assert_eq!(watcher.recv().await?.path(), directory.join("service.conf"));
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[doc(alias = "inotify", alias = "sd_event_add_inotify")]
#[must_use = "dropping a watcher ends its watches"]
pub struct Watcher {
    registration: Registration,
    fd: OwnedFd,
    owner: Process,
    /// The kernel keeps one watch for an inode, however many paths lead to it.
    watches: HashMap<i32, Vec<(Arc<Path>, FileEvents)>>,
    keys: HashMap<Arc<Path>, i32>,
    /// What is left of the last read. `None` stands for an overflow.
    unread: VecDeque<Option<Change>>,
}

impl Watcher {
    /// Makes a watcher that watches nothing yet.
    ///
    /// # Errors
    ///
    /// Without a descriptor to spare, or at the user's limit of inotify instances.
    #[track_caller]
    pub fn new() -> io::Result<Self> {
        let fd = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC)
            .doing("open an inotify descriptor")?;
        Ok(Self {
            registration: Registration::new(fd.as_fd())?,
            fd,
            owner: Process::current()?,
            watches: HashMap::new(),
            keys: HashMap::new(),
            unread: VecDeque::new(),
        })
    }

    /// Watches the file that `path` names now for `events`, in place of an earlier watch of `path`.
    ///
    /// A directory reports on its entries, but not on theirs. A watch follows the file, not the
    /// name, and ends with [`FileEvents::IGNORED`] once the file is gone. So to hear of a file that
    /// is replaced, as editors do, watch its directory.
    ///
    /// # Errors
    ///
    /// If the path cannot be read, if `events` asks for no change, and at the user's limit of
    /// watches. The earlier watch then stays.
    pub fn add(&mut self, path: impl AsRef<Path>, events: FileEvents) -> io::Result<()> {
        let path = path.as_ref();
        self.owner.check_current()?;
        let key = self.add_to_kernel(path, events).doing(format_args!("watch {path:?}"))?;
        let path = Arc::<Path>::from(path);
        // The new one comes first, so that an inode that is watched again is never left out.
        self.watches.entry(key).or_default().push((Arc::clone(&path), events));
        let was_exclusive = self.watches[&key].iter().any(excludes_unlinked);
        if let Some(earlier) = self.keys.insert(Arc::clone(&path), key) {
            self.leave(earlier, &path);
        }
        if was_exclusive && !self.watches[&key].iter().all(excludes_unlinked) {
            self.include_unlinked(&path);
        }
        Ok(())
    }

    /// The kernel's watch keeps `EXCL_UNLINK`, for all its paths, until its mask is replaced.
    fn include_unlinked(&self, path: &Path) {
        // Enough for any of our watches, since `path` may name another file by now.
        let wanted = self.watches.values().flatten().fold(0, |all, (_, it)| all | it.bits());
        let mask = WatchFlags::from_bits_retain(wanted & FileEvents::ALL.bits());
        match inotify::add_watch(&self.fd, path, mask) {
            Ok(key) if self.watches.contains_key(&key) => {}
            Ok(stranger) => _ = inotify::remove_watch(&self.fd, stranger),
            Err(errno) => log::debug!("cannot have {path:?} report unlinked entries: {errno}"),
        }
    }

    fn add_to_kernel(&self, path: &Path, events: FileEvents) -> io::Result<i32> {
        if events.unknown_bits() != 0 || !events.intersects(FileEvents::ALL) {
            let message = format!("{events:?} is not a set of changes");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        let mask = WatchFlags::from_bits_retain((events - FileEvents::ONESHOT).bits());
        inotify::add_watch(&self.fd, path, mask | WatchFlags::MASK_ADD).map_err(|errno| {
            let limit = "this user has all the watches that fs.inotify.max_user_watches allows";
            match errno {
                Errno::NOSPC => io::Error::new(io::ErrorKind::QuotaExceeded, limit),
                _ => errno.into(),
            }
        })
    }

    /// Stops watching `path`, and discards its changes that have not been received. Tells whether
    /// it was being watched.
    pub fn remove(&mut self, path: impl AsRef<Path>) -> bool {
        let path = path.as_ref();
        self.unread.retain(|change| change.as_ref().is_none_or(|it| it.watched() != path));
        self.forget(path)
    }

    fn forget(&mut self, path: &Path) -> bool {
        self.keys.remove(path).inspect(|&key| self.leave(key, path)).is_some()
    }

    fn leave(&mut self, key: i32, path: &Path) {
        let members = self.watches.entry(key).or_default();
        if let Some(oldest) = members.iter().position(|(member, _)| **member == *path) {
            members.remove(oldest);
        }
        if members.is_empty() {
            self.watches.remove(&key);
            if self.owner.is_current() {
                // The kernel has removed it already if the file is gone.
                let _ = inotify::remove_watch(&self.fd, key);
            }
        }
    }

    /// Waits for the next change. Dropping the future loses none.
    ///
    /// # Errors
    ///
    /// If the kernel's queue overflows, one error of the kind
    /// [`QuotaExceeded`](io::ErrorKind::QuotaExceeded) stands where changes were lost: look at the
    /// files afresh. The watches go on working. In a forked child, the parent's watcher gives
    /// `ECHILD`.
    pub async fn recv(&mut self) -> io::Result<Change> {
        poll_fn(|cx| self.poll_recv(cx)).await
    }

    /// [`recv`](Self::recv) for a future that is written by hand.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Change>> {
        budget::spend(cx, |cx| {
            self.owner.check_current()?;
            loop {
                if let Some(change) = self.unread.pop_front() {
                    let lost = "file changes were lost: the kernel's inotify queue overflowed";
                    let overflow = || io::Error::new(io::ErrorKind::QuotaExceeded, lost);
                    return Poll::Ready(change.ok_or_else(overflow));
                }
                let (mut buffer, mut events) = ([MaybeUninit::uninit(); 4096], Vec::new());
                let read = || FileEvent::read(self.fd.as_fd(), &mut buffer, &mut events);
                ready!(self.registration.poll(Direction::Read, cx, read))?;
                events.iter().for_each(|event| self.sort(event));
            }
        })
    }

    /// Turns an event into a change for each path that wants it.
    fn sort(&mut self, event: &FileEvent) {
        let events = event.events();
        if events.contains(FileEvents::OVERFLOW) {
            return self.unread.push_back(None);
        }
        let for_all = events.intersects(FileEvents::IGNORED | FileEvents::UNMOUNT);
        let mut ended = Vec::new();
        for (path, wanted) in self.watches.get(&event.watch_descriptor()).into_iter().flatten() {
            if for_all || wanted.intersects(events & FileEvents::ALL) {
                let (watched, entry) = (Arc::clone(path), event.name().map(|name| path.join(name)));
                self.unread.push_back(Some(Change {
                    watched,
                    entry,
                    events,
                    cookie: event.cookie(),
                }));
                if events.contains(FileEvents::IGNORED) || wanted.contains(FileEvents::ONESHOT) {
                    ended.push(Arc::clone(path));
                }
            }
        }
        for path in ended {
            self.forget(&path);
        }
    }
}

fn excludes_unlinked((_, events): &(Arc<Path>, FileEvents)) -> bool {
    events.contains(FileEvents::EXCL_UNLINK)
}

impl Stream for Watcher {
    type Item = io::Result<Change>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().poll_recv(cx).map(Some)
    }
}

impl FusedStream for Watcher {
    fn is_terminated(&self) -> bool {
        false
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Watcher")?;
        f.debug_set().entries(self.keys.keys()).finish()
    }
}
