//! Which paths want which changes, and the kernel's watches that serve them.
//!
//! The kernel keeps one watch for an inode, however many paths lead to it. Its mask must follow
//! what those paths want, also downwards: events that nobody wants would still fill its queue.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;

use super::{Change, FileEvents};
use crate::error::Doing;
use crate::event::FileEvent;
use crate::report::warning;
use crate::sorted_map::SortedMap;
use crate::sys::fork::Process;

/// The kernel's number for a watch.
type Key = i32;

/// The kinds of change are the lowest bits of a mask.
const KINDS: usize = FileEvents::ALL.bits().count_ones() as usize;

pub(super) struct Table {
    fd: OwnedFd,
    pub(super) owner: Process,
    inodes: HashMap<Key, Inode>,
    /// Where each path is: its inode, and its serial number there.
    paths: HashMap<Arc<Path>, (Key, u64)>,
    last_serial: u64,
    /// The watches removed since this was last reset. The kernel queues an event for each.
    pub(super) removals: usize,
}

#[derive(Default)]
struct Inode {
    /// By serial number, which is the order in which they were added.
    paths: SortedMap<u64, (Arc<Path>, FileEvents)>,
    /// By kind of change: how many of the paths want it.
    wanting: [i32; KINDS],
    /// How many of the paths have `EXCL_UNLINK`.
    excluding_unlinked: i32,
    in_kernel: u32,
}

impl Inode {
    fn count(&mut self, events: FileEvents, step: i32) {
        for (kind, count) in self.wanting.iter_mut().enumerate() {
            *count += step * i32::from(events.bits() & 1 << kind != 0);
        }
        self.excluding_unlinked += step * i32::from(events.contains(FileEvents::EXCL_UNLINK));
    }

    /// The mask that the kernel should have.
    fn wanted(&self) -> u32 {
        let kinds = (0..KINDS).filter(|&kind| self.wanting[kind] > 0).map(|kind| 1 << kind);
        let all_exclude = self.excluding_unlinked as usize == self.paths.len();
        kinds.sum::<u32>() | if all_exclude { FileEvents::EXCL_UNLINK.bits() } else { 0 }
    }
}

impl Table {
    pub(super) fn new() -> io::Result<Self> {
        let fd = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC)
            .doing("open an inotify descriptor")?;
        let (inodes, paths) = Default::default();
        Ok(Self { fd, owner: Process::current()?, inodes, paths, last_serial: 0, removals: 0 })
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &Arc<Path>> {
        self.paths.keys()
    }

    pub(super) fn add(&mut self, path: &Path, events: FileEvents) -> io::Result<()> {
        let key = self.add_to_kernel(path, events).doing(format_args!("watch {path:?}"))?;
        let (inode, shared) = (self.inodes.entry(key).or_default(), Arc::<Path>::from(path));
        self.last_serial += 1;
        inode.paths.insert(self.last_serial, (Arc::clone(&shared), events));
        inode.count(events, 1);
        inode.in_kernel |= events.bits() & (FileEvents::ALL | FileEvents::EXCL_UNLINK).bits();
        // The earlier one goes second, so that an inode that is watched again is never left out.
        if let Some((key, serial)) = self.paths.insert(shared, (key, self.last_serial)) {
            self.leave(key, serial);
        }
        self.update_mask(key, path, events);
        Ok(())
    }

    fn add_to_kernel(&self, path: &Path, events: FileEvents) -> io::Result<Key> {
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

    /// Tells whether `path` was being watched.
    pub(super) fn remove(&mut self, path: &Path) -> bool {
        self.paths.remove(path).inspect(|&(key, serial)| self.leave(key, serial)).is_some()
    }

    fn leave(&mut self, key: Key, serial: u64) {
        let inode = self.inodes.get_mut(&key).expect("an inode outlives its paths");
        let before = inode.wanted();
        let (path, events) = inode.paths.remove(&serial).expect("a path leaves once");
        inode.count(events, -1);
        if inode.paths.is_empty() {
            self.inodes.remove(&key);
            self.remove_from_kernel(key);
        } else if inode.wanted() != before {
            // If this fails, the mask stays as it is, and `sort` drops the surplus.
            self.update_mask_by_any_path(key, &path, events);
        }
    }

    fn remove_from_kernel(&mut self, key: Key) {
        if !self.owner.is_current() {
            return;
        }
        match inotify::remove_watch(&self.fd, key) {
            Ok(()) => self.removals += 1,
            // The file is gone, and the kernel has removed its watch.
            Err(Errno::INVAL) => {}
            Err(errno) => warning!("cannot remove an inotify watch: {errno}"),
        }
    }

    /// The kernel changes a mask only by path, and any of the paths may name another file by now.
    fn update_mask_by_any_path(&mut self, key: Key, first: &Path, events: FileEvents) -> bool {
        self.update_mask(key, first, events) || {
            let others: Vec<_> = self.inodes[&key].paths.values().cloned().collect();
            others.iter().any(|(path, events)| self.update_mask(key, path, *events))
        }
    }

    /// Gives the kernel's watch the mask that is wanted. Gives `false` unless `path`, which is
    /// followed as `events` say, leads to that watch.
    fn update_mask(&mut self, key: Key, path: &Path, events: FileEvents) -> bool {
        let wanted = self.inodes[&key].wanted();
        if wanted == self.inodes[&key].in_kernel || !self.owner.is_current() {
            return true;
        }
        let follow = WatchFlags::from_bits_retain(events.bits()) & WatchFlags::DONT_FOLLOW;
        // Replacing the mask at once could hit another of our watches. Adding an event that comes
        // at most once harms none, and tells where the path leads.
        let harmless = WatchFlags::DELETE_SELF | WatchFlags::MASK_ADD;
        if self.find(path, harmless | follow) != Some(key) {
            return false;
        }
        let found = self.find(path, WatchFlags::from_bits_retain(wanted) | follow);
        if let Some((other, inode)) = found.and_then(|it| Some((it, self.inodes.get_mut(&it)?))) {
            inode.in_kernel = wanted;
            // After a rename between the two calls, the wrong watch has this mask.
            if other != key && !self.update_mask_by_any_path(other, path, events) {
                warning!("changes may be missed: {path:?} was renamed while its watch changed");
            }
        }
        found == Some(key)
    }

    /// Applies `mask` to the file that `path` names, and gives its watch if it had one.
    fn find(&mut self, path: &Path, mask: WatchFlags) -> Option<Key> {
        let key = inotify::add_watch(&self.fd, path, mask).ok()?;
        if !self.inodes.contains_key(&key) {
            self.remove_from_kernel(key);
            return None;
        }
        Some(key)
    }

    /// Turns an event into a change for each path that wants it, and ends the watches that it ends.
    pub(super) fn sort(&mut self, event: &FileEvent, mut keep: impl FnMut(Change)) {
        let (key, events) = (event.watch_descriptor(), event.events());
        let Some(inode) = self.inodes.get(&key) else { return };
        let is_for_all = events.intersects(FileEvents::IGNORED | FileEvents::UNMOUNT);
        let mut ended = Vec::new();
        for (path, wanted) in inode.paths.values() {
            if is_for_all || wanted.intersects(events & FileEvents::ALL) {
                let (watched, entry) = (Arc::clone(path), event.name().map(|name| path.join(name)));
                keep(Change { watched, entry, events, cookie: event.cookie() });
                if events.contains(FileEvents::IGNORED) || wanted.contains(FileEvents::ONESHOT) {
                    ended.push(Arc::clone(path));
                }
            }
        }
        if events.contains(FileEvents::IGNORED) {
            self.inodes.remove(&key);
            ended.iter().for_each(|path| _ = self.paths.remove(path));
        } else {
            ended.iter().for_each(|path| _ = self.remove(path));
        }
    }
}

impl AsFd for Table {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
