//! Changes to files and directories, as a stream.

mod table;
mod unread;

use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::{fmt, io};

use futures_core::{FusedStream, Stream};

use crate::event::FileEvent;
pub use crate::event::FileEvents;
use crate::io::{Direction, Registration};
use crate::task::budget;
use table::Table;
use unread::Unread;

/// After so many watches are removed, the events that tell of it are read.
const REMOVALS_BEFORE_READING: usize = 64;
/// Such reading ends once this many events are read or changes wait: as many as the kernel holds.
const MOST_READ_AHEAD: usize = 16_384;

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
/// # Cancel safety
///
/// Dropping a call to `next` or [`recv`](Self::recv) loses no change.
///
/// # Examples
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
    table: Table,
    unread: Unread,
    /// Of the last poll, if that found nothing.
    waiter: Option<Waker>,
}

impl Watcher {
    /// Makes a watcher that watches nothing yet.
    ///
    /// # Errors
    ///
    /// Without a descriptor to spare, or at the user's limit of inotify instances.
    #[track_caller]
    pub fn new() -> io::Result<Self> {
        let table = Table::new()?;
        let registration = Registration::new(table.as_fd())?;
        Ok(Self { registration, table, unread: Unread::default(), waiter: None })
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
        self.table.owner.check_current()?;
        self.table.add(path.as_ref(), events)?;
        self.read_past_removals();
        Ok(())
    }

    /// Stops watching `path`, and discards its changes that have not been received. Tells whether
    /// it was being watched.
    pub fn remove(&mut self, path: impl AsRef<Path>) -> bool {
        self.unread.discard(path.as_ref());
        let was_watched = self.table.remove(path.as_ref());
        self.read_past_removals();
        was_watched
    }

    /// The kernel queues an event for each watch that is removed. Nobody wants those, but many in a
    /// row would overflow its queue.
    fn read_past_removals(&mut self) {
        if self.table.removals < REMOVALS_BEFORE_READING || !self.table.owner.is_current() {
            return;
        }
        self.table.removals = 0;
        let mut count = 0;
        // A read that fails is left for `recv` to repeat and report.
        while count.max(self.unread.len()) < MOST_READ_AHEAD
            && let Ok(read @ 1..) = read_events(&mut self.table, &mut self.unread)
        {
            count += read;
        }
        // The loop will not hear of what was read here.
        self.waiter.take_if(|_| self.unread.len() > 0).into_iter().for_each(Waker::wake);
    }

    /// Waits for the next change.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses no change.
    ///
    /// # Errors
    ///
    /// If the kernel's queue overflows, one error of the kind
    /// [`QuotaExceeded`](io::ErrorKind::QuotaExceeded) stands where changes were lost: examine the
    /// files afresh. The watches go on working. In a forked child, the parent's watcher gives
    /// `ECHILD`.
    pub async fn recv(&mut self) -> io::Result<Change> {
        poll_fn(|cx| self.poll_recv(cx)).await
    }

    /// [`recv`](Self::recv) for a future that is written by hand.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Change>> {
        budget::spend(cx, |cx| {
            let Self { registration, table, unread, waiter } = self;
            table.owner.check_current()?;
            *waiter = None;
            loop {
                if let Some(change) = unread.take() {
                    return Poll::Ready(change);
                }
                let read = || read_events(table, unread);
                if registration.poll(Direction::Read, cx, read)?.is_pending() {
                    *waiter = Some(cx.waker().clone());
                    return Poll::Pending;
                }
            }
        })
    }
}

/// Reads once, and tells how many events that gave.
fn read_events(table: &mut Table, unread: &mut Unread) -> io::Result<usize> {
    let (mut buffer, mut events) = ([MaybeUninit::uninit(); 4096], Vec::new());
    FileEvent::read(table.as_fd(), &mut buffer, &mut events)?;
    for event in &events {
        match event.events().contains(FileEvents::OVERFLOW) {
            true => unread.push(None),
            false => table.sort(event, |change| unread.push(Some(change))),
        }
    }
    Ok(events.len())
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
        f.debug_set().entries(self.table.paths()).finish()
    }
}
