//! How other threads reach an executor: they find its inbox by its id, leave a wake or a message,
//! and notify its loop through an eventfd.

use std::num::NonZeroU64;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::{io, mem};

use rustix::event::EventfdFlags;

use super::id::{ExecutorId, Tag, TaskId};
use crate::report;
use crate::sorted_map::SortedSet;
use crate::sync::lock;
use crate::sys::fork::{PerProcess, Process};
use crate::sys::notifier;

/// Code to run on an executor's thread.
pub(super) type Message = Box<dyn FnOnce() + Send>;

/// What other threads have sent since the executor last asked.
#[derive(Default)]
pub(super) struct Received {
    pub(super) wakes: Vec<TaskId>,
    pub(super) messages: Vec<Message>,
    /// Messages that only take or give back a resource, and so can run although the loop does not.
    pub(super) housekeeping: Vec<Message>,
}

/// The senders' end of an inbox.
struct Entry {
    id: ExecutorId,
    received: Received,
    /// The loop has been notified of `received`, or is about to be.
    notified: bool,
    /// Senders hold it while they write, so it cannot close and be reused under them.
    notifier: Arc<OwnedFd>,
}

/// It seldom has more than a few entries.
type Shard = Vec<Entry>;
/// So that the threads of a loop for each core seldom wait for one lock.
const SHARDS: usize = 32;
/// A list of wakes up to this length is not worth making shorter.
const FEW_WAKES: usize = 1024;

/// Two loops that wake each other have neighbouring shards, which must not share a cache line.
#[derive(Default)]
#[repr(align(128))]
struct Padded(Mutex<Shard>);

#[derive(Default)]
struct Directory {
    shards: [Padded; SHARDS],
    /// What was last given to `broadcast`.
    for_newcomers: Mutex<Option<fn()>>,
}

/// Static because a waker is a bare number, which must lead to its executor from any thread.
static DIRECTORY: PerProcess<Directory> = PerProcess::new();
/// Apart from the directory, because a forked child must count on from here: it still holds its
/// parent's wakers and handles.
static IDS_GIVEN: AtomicU64 = AtomicU64::new(0);

fn shard(tag: Tag) -> io::Result<MutexGuard<'static, Shard>> {
    Ok(lock(&DIRECTORY.get()?.shards[usize::from(tag) % SHARDS].0))
}

fn find(shard: &mut Shard, tag: Tag) -> Option<&mut Entry> {
    shard.iter_mut().find(|entry| entry.id.tag() == tag)
}

/// Lets `write` add to an inbox, unless that is gone. If it is not called, it is dropped after the
/// lock is released, since it may own users' values.
fn post(tag: Tag, id: Option<ExecutorId>, write: impl FnOnce(&mut Received)) {
    let Ok(mut entries) = shard(tag) else { return };
    let Some(entry) = find(&mut entries, tag).filter(|it| id.is_none_or(|id| id == it.id)) else {
        return;
    };
    write(&mut entry.received);
    if mem::replace(&mut entry.notified, true) {
        return;
    }
    let notifier = Arc::clone(&entry.notifier);
    drop(entries);
    if !notify(&notifier)
        && let Ok(mut entries) = shard(tag)
        && let Some(entry) = find(&mut entries, tag)
    {
        // The next sender tries again, or one refusal would leave the loop deaf for good.
        entry.notified = false;
    }
}

/// Gives `false` if the kernel refuses, as it does to a thread in a sandbox.
fn notify(eventfd: &OwnedFd) -> bool {
    #[cfg(all(test, loom))]
    super::model::before_notify();
    let notified = notifier::notify(eventfd.as_fd());
    notified.inspect_err(|errno| report::error!("cannot wake the event loop: {errno}")).is_ok()
}

#[cold]
pub(super) fn send_wake(task: TaskId) {
    post(task.tag(), None, |Received { wakes, .. }| {
        // Waking the same tasks over and over must not take more and more room. Duplicates go
        // whenever the list is full, and it then has room for as many again as are left.
        if wakes.len() == wakes.capacity() && wakes.len() >= FEW_WAKES {
            let mut seen = SortedSet::new();
            wakes.retain(|task| seen.insert(task.0, ()).is_none());
            wakes.reserve(wakes.len());
        }
        wakes.push(task);
    });
}

#[cold]
pub(super) fn send(to: ExecutorId, message: Message) {
    post(to.tag(), Some(to), |received| received.messages.push(message));
}

#[cold]
pub(super) fn send_housekeeping(to: ExecutorId, message: Message) {
    post(to.tag(), Some(to), |received| received.housekeeping.push(message));
}

/// Whether the executor is still there, on whichever thread.
pub(crate) fn is_open(id: ExecutorId) -> bool {
    shard(id.tag()).is_ok_and(|entries| entries.iter().any(|entry| entry.id == id))
}

/// Runs `message` on every executor's thread, and on each that starts one before the next call.
#[cold]
pub(crate) fn broadcast(message: fn()) {
    let Ok(directory) = DIRECTORY.get() else { return };
    *lock(&directory.for_newcomers) = Some(message);
    for Padded(shard) in &directory.shards {
        let executors: Vec<_> = lock(shard).iter().map(|entry| entry.id).collect();
        executors.into_iter().for_each(|executor| send(executor, Box::new(message)));
    }
}

/// The executor's end.
pub(super) struct Inbox {
    pub(super) id: ExecutorId,
    owner: Process,
    /// The loop watches it for edges, and never reads it.
    pub(super) notifier: Arc<OwnedFd>,
}

impl Inbox {
    pub(super) fn open() -> io::Result<Self> {
        let flags = EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK;
        let (notifier, owner) = (Arc::new(rustix::event::eventfd(0, flags)?), Process::current()?);
        let inbox = Self { id: Self::register(&notifier)?, owner, notifier };
        let for_newcomers = *lock(&DIRECTORY.get()?.for_newcomers);
        for_newcomers.inspect(|&message| send(inbox.id, Box::new(message)));
        Ok(inbox)
    }

    /// Finds an id whose tag is free.
    fn register(notifier: &Arc<OwnedFd>) -> io::Result<ExecutorId> {
        for _ in 0..=Tag::MAX {
            let id = ExecutorId(NonZeroU64::MIN.saturating_add(IDS_GIVEN.fetch_add(1, Relaxed)));
            let mut entries = shard(id.tag())?;
            if find(&mut entries, id.tag()).is_none() {
                let notifier = Arc::clone(notifier);
                entries.push(Entry {
                    id,
                    received: Received::default(),
                    notified: false,
                    notifier,
                });
                return Ok(id);
            }
        }
        Err(io::Error::other("65,536 threads run tasks already"))
    }

    /// Makes the loop's descriptor readable.
    pub(super) fn notify(&self) {
        if self.owner.is_current() {
            notify(&self.notifier);
        }
    }

    pub(super) fn receive(&self) -> Received {
        self.with_entry(|entry| {
            entry.notified = false;
            // The next wakes are probably as many, and senders hold the lock while the list grows.
            let wakes = Vec::with_capacity(entry.received.wakes.len().min(FEW_WAKES));
            mem::replace(&mut entry.received, Received { wakes, ..Received::default() })
        })
    }

    pub(super) fn receive_housekeeping(&self) -> Vec<Message> {
        self.with_entry(|entry| mem::take(&mut entry.received.housekeeping))
    }

    fn with_entry<T: Default>(&self, visit: impl FnOnce(&mut Entry) -> T) -> T {
        let Ok(mut entries) = shard(self.id.tag()) else { return T::default() };
        entries.iter_mut().find(|it| it.id == self.id).map(visit).unwrap_or_default()
    }

    /// Refuses whatever is sent from now on, and gives what was never received.
    pub(super) fn close(&self) -> Received {
        let Ok(mut entries) = shard(self.id.tag()) else { return Received::default() };
        let place = entries.iter().position(|entry| entry.id == self.id);
        let received = place.map(|place| entries.swap_remove(place).received);
        entries.shrink_to_fit();
        received.unwrap_or_default()
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.close();
    }
}
