//! How other threads reach an executor: by its number, through a mailbox with a bell.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use rustix::event::EventfdFlags;

use super::executor::Executor;
use super::waker::TaskId;
use crate::sync::lock;
use crate::sys::fork::{PerProcess, Process};
use crate::sys::notifier;

/// The part of a `Home` that fits in a waker. No two living executors share one.
pub(super) type Tag = u16;

/// Names an executor. It is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Home(NonZeroU64);

type Errand = Box<dyn FnOnce(&Executor) + Send>;

#[derive(Default)]
pub(super) struct Mail {
    pub(super) wakes: Vec<TaskId>,
    /// The same as `wakes`, so that waking a task over and over takes no more room.
    woken: HashSet<TaskId>,
    pub(super) errands: Vec<Errand>,
    /// Errands that only free something, and so can run although the loop does not.
    pub(super) releases: Vec<Errand>,
    /// The bell has rung for this mail, or is about to.
    announced: bool,
}

pub(super) struct Inbox {
    pub(super) home: Home,
    owner: Process,
    /// `None` once the executor is gone.
    mail: Mutex<Option<Mail>>,
    /// An eventfd that is watched for edges and never read. Senders share it, so it cannot close
    /// and be reused under them.
    bell: OwnedFd,
}

#[derive(Default)]
struct Directory {
    inboxes: BTreeMap<Tag, Arc<Inbox>>,
    /// The errand that each new executor finds in its mail.
    standing_errand: Option<fn(&Executor)>,
}

static DIRECTORY: PerProcess<Mutex<Directory>> = PerProcess::new();
/// A forked child counts on from here, since it still holds its parent's wakers and handles.
static HOMES_GIVEN: AtomicU64 = AtomicU64::new(0);

fn find(tag: Tag) -> Option<Arc<Inbox>> {
    lock(DIRECTORY.get().ok()?).inboxes.get(&tag).cloned()
}

#[cold]
pub(super) fn send_wake(id: TaskId) {
    if let Some(inbox) = find(id.tag()) {
        inbox.post(|mail| {
            if mail.woken.insert(id) {
                mail.wakes.push(id);
            }
        });
    }
}

/// Runs `errand` on every executor, and on each that starts before the next call.
#[cold]
pub(crate) fn run_everywhere(errand: fn(&Executor)) {
    let Ok(mut directory) = DIRECTORY.get().map(lock) else { return };
    directory.standing_errand = Some(errand);
    let inboxes: Vec<_> = directory.inboxes.values().cloned().collect();
    drop(directory);
    for inbox in inboxes {
        inbox.post(|mail| mail.errands.push(Box::new(errand)));
    }
}

impl Home {
    #[inline]
    pub(super) fn tag(self) -> Tag {
        self.0.get() as Tag
    }

    /// Runs `errand` on the executor's thread: at once if that is this one. If the executor is
    /// gone, or goes first, the errand is dropped.
    #[inline]
    pub(crate) fn run(self, errand: impl FnOnce(&Executor) + Send + 'static) {
        match Executor::at(self) {
            Some(executor) => errand(&executor),
            None => self.send(Box::new(errand), |mail| &mut mail.errands),
        }
    }

    /// `run` for an errand that only frees something.
    #[inline]
    pub(crate) fn release(self, errand: impl FnOnce(&Executor) + Send + 'static) {
        match Executor::at(self) {
            Some(executor) => errand(&executor),
            None => self.send(Box::new(errand), |mail| &mut mail.releases),
        }
    }

    #[cold]
    fn send(self, errand: Errand, tray: fn(&mut Mail) -> &mut Vec<Errand>) {
        if let Some(inbox) = find(self.tag()).filter(|inbox| inbox.home == self) {
            inbox.post(|mail| tray(mail).push(errand));
        }
    }
}

impl Inbox {
    pub(super) fn open() -> io::Result<Arc<Self>> {
        let bell = rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let owner = Process::current()?;
        let mut directory = lock(DIRECTORY.get()?);
        if directory.inboxes.len() > usize::from(Tag::MAX) {
            return Err(io::Error::other("65,536 threads run tasks already"));
        }
        let home = loop {
            let home = Home(NonZeroU64::MIN.saturating_add(HOMES_GIVEN.fetch_add(1, Relaxed)));
            if !directory.inboxes.contains_key(&home.tag()) {
                break home;
            }
        };
        let inbox = Arc::new(Self { home, owner, mail: Mutex::new(Some(Mail::default())), bell });
        if let Some(errand) = directory.standing_errand {
            inbox.post(|mail| mail.errands.push(Box::new(errand)));
        }
        directory.inboxes.insert(home.tag(), Arc::clone(&inbox));
        Ok(inbox)
    }

    /// A `write` that is not called is dropped after the lock is released.
    fn post(&self, write: impl FnOnce(&mut Mail)) {
        let mut guard = lock(&self.mail);
        let Some(mail) = guard.as_mut() else { return };
        write(mail);
        let announced = std::mem::replace(&mut mail.announced, true);
        drop(guard);
        if !announced
            && !self.ring()
            && let Some(mail) = lock(&self.mail).as_mut()
        {
            // The next sender tries again, or one refusal would silence the bell for good.
            mail.announced = false;
        }
    }

    /// Gives `false` if the kernel refuses, as it does to a thread in a sandbox.
    pub(super) fn ring(&self) -> bool {
        #[cfg(all(test, loom))]
        super::model::before_ring();
        let rung =
            if self.owner.is_current() { notifier::notify(self.bell.as_fd()) } else { Ok(()) };
        rung.inspect_err(|errno| log::error!("cannot wake the event loop: {errno}")).is_ok()
    }

    pub(super) fn collect(&self) -> Mail {
        lock(&self.mail).as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub(super) fn collect_releases(&self) -> Vec<Errand> {
        lock(&self.mail).as_mut().map(|mail| std::mem::take(&mut mail.releases)).unwrap_or_default()
    }

    /// Refuses further mail, and gives what was never collected.
    pub(super) fn close(&self) -> Option<Mail> {
        let unread = lock(&self.mail).take()?;
        if let Ok(directory) = DIRECTORY.get() {
            lock(directory).inboxes.remove(&self.home.tag());
        }
        Some(unread)
    }
}

impl AsFd for Inbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
