//! One inotify descriptor for each priority, shared by its sources.
//!
//! A descriptor and its sources are a *group*. It hands out one event at a time, and the next only
//! when every source has run for the last. So the backlog stays in the kernel, which bounds it and
//! reports an overflow.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::rc::Rc;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::Errno;
use slab::Slab;

use super::file_event::FileEvent;
use crate::event::flags::FileEvents;
use crate::event::header::Headers;
use crate::event::poller::Token;
use crate::event::priority::Priority;
use crate::event::registry::Registry;
use crate::event::scheduler::Scheduler;
use crate::sorted_map::SortedMap;

/// Room for one event with the longest name.
#[repr(align(4))]
struct ReadBuffer([MaybeUninit<u8>; 272]);

/// Where a source's watch is.
#[derive(Clone, Copy)]
pub(in crate::event) struct Membership {
    pub(in crate::event) priority: Priority,
    group: usize,
    watch: i32,
    member: u64,
}

/// Whether a source has yet to run for the event that its group handed out last.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::event) enum Holding {
    Nothing,
    Queued,
    /// It waits for its rate limit, and the loop may sleep meanwhile.
    Limited,
}

pub(in crate::event) struct Member {
    pub(in crate::event) slot: u32,
    pub(in crate::event) events: FileEvents,
    /// Where the file was when the source was added.
    pub(in crate::event) path: Rc<Path>,
    pub(in crate::event) offered: Rc<Cell<Option<Rc<FileEvent>>>>,
}

/// The kernel keeps one watch for an inode, whose mask serves all its members.
#[derive(Default)]
struct Watch {
    /// In the order they joined.
    members: SortedMap<u64, Member>,
    /// How many members have each bit in their mask.
    bit_counts: [u32; 32],
}

impl Watch {
    fn count(&mut self, events: FileEvents, change: i32) {
        for (bit, count) in self.bit_counts.iter_mut().enumerate() {
            *count = count.wrapping_add_signed(change * (events.bits() >> bit & 1).cast_signed());
        }
    }

    /// The changes that any member wants, and `EXCL_UNLINK` if all do.
    fn mask(&self) -> FileEvents {
        let bits_of = |members: usize| {
            let bits = (0..32).filter(|&bit| self.bit_counts[bit] as usize >= members.max(1));
            FileEvents::from_bits(bits.map(|bit| 1 << bit).sum())
        };
        (bits_of(1) & FileEvents::ALL) | (bits_of(self.members.len()) & FileEvents::EXCL_UNLINK)
    }
}

struct Group {
    priority: Priority,
    fd: OwnedFd,
    watches: SortedMap<i32, Watch>,
    buffered: VecDeque<FileEvent>,
    queued_holders: usize,
    /// While there are any, the descriptor is out of the epoll, where it would stay readable and
    /// keep the loop from sleeping.
    limited_holders: usize,
}

impl Group {
    fn add_watch(
        &self,
        path: &Path,
        mask: FileEvents,
        flags: WatchFlags,
    ) -> rustix::io::Result<i32> {
        inotify::add_watch(&self.fd, path, WatchFlags::from_bits_retain(mask.bits()) | flags)
    }

    /// Gives the keys of the watch and of the member in it. `path` surely leads to the inode.
    fn join(&mut self, path: &Path, member: Member) -> io::Result<(i32, u64)> {
        let exclusive = FileEvents::EXCL_UNLINK;
        let asked = member.events - FileEvents::ONESHOT - FileEvents::DONT_FOLLOW - exclusive;
        if asked == FileEvents::empty() {
            return Err(Errno::INVAL.into());
        }
        // Adding to the mask is the one way to learn whether the inode has a watch already.
        let key = self.add_watch(path, asked, WatchFlags::MASK_ADD)?;
        let watch = self.watches.get_or_default(key);
        let before = watch.mask();
        let member_key = watch.members.last().map_or(0, |(last, _)| last + 1);
        watch.count(member.events, 1);
        watch.members.insert(member_key, member);
        let mask = watch.mask();
        if mask & exclusive != before & exclusive {
            // If this fails, all is as asked except for events of entries that have been unlinked.
            let _ = self.add_watch(path, mask, WatchFlags::empty());
        }
        Ok((key, member_key))
    }

    fn leave(&mut self, key: i32, member_key: u64) {
        let watch = self.watches.get_or_default(key);
        let before = watch.mask();
        if let Some(member) = watch.members.remove(&member_key) {
            watch.count(member.events, -1);
        }
        let mask = watch.mask();
        match watch.members.last().map(|(_, newest)| Rc::clone(&newest.path)) {
            None => {
                self.watches.remove(&key);
                // The kernel has removed it already if the file is gone.
                let _ = inotify::remove_watch(&self.fd, key);
            }
            // If this fails the mask stays wide, and the unwanted events are read and dropped.
            Some(path) if mask != before => drop(self.narrow(key, &path, mask)),
            Some(_) => {}
        }
    }

    /// Keeps events that nobody wants any more from filling the kernel's queue. The kernel changes
    /// a mask only by path, and `path` may lead to another file by now.
    fn narrow(&self, key: i32, path: &Path, mask: FileEvents) -> rustix::io::Result<()> {
        let flags = WatchFlags::DONT_FOLLOW;
        let mut found = self.add_watch(path, mask, flags | WatchFlags::MASK_ADD)?;
        if found == key {
            found = self.add_watch(path, mask, flags)?;
        }
        match self.watches.get(&found) {
            _ if found == key => Ok(()),
            Some(other) => self.add_watch(path, other.mask(), flags).map(drop),
            None => inotify::remove_watch(&self.fd, found),
        }
    }

    /// Visits the members that `event` is for, newest first.
    fn for_audience(&self, event: &FileEvent, mut visit: impl FnMut(&Member)) {
        let overflow = event.events().contains(FileEvents::OVERFLOW);
        let for_all =
            overflow || event.events().intersects(FileEvents::IGNORED | FileEvents::UNMOUNT);
        let visit_members = |watch: &Watch| {
            for member in watch.members.values().rev() {
                if for_all || member.events.intersects(event.events() & FileEvents::ALL) {
                    visit(member);
                }
            }
        };
        match overflow {
            true => self.watches.values().rev().for_each(visit_members),
            false => {
                self.watches.get(&event.watch_descriptor()).into_iter().for_each(visit_members)
            }
        }
    }
}

#[derive(Default)]
pub(in crate::event) struct InotifyFds(RefCell<Slab<Group>>);

impl InotifyFds {
    #[inline]
    pub(in crate::event) fn has_buffered(&self) -> bool {
        let groups = self.0.borrow();
        let can_offer = |group: &Group| !group.buffered.is_empty() && group.limited_holders == 0;
        !groups.is_empty() && groups.iter().any(|(_, group)| can_offer(group))
    }

    #[inline]
    pub(in crate::event) fn is_in_use(&self) -> bool {
        !self.0.borrow().is_empty()
    }

    pub(in crate::event) fn for_each_watched(&self, mut visit: impl FnMut(BorrowedFd<'_>)) {
        let groups = self.0.borrow();
        let watched = groups.iter().filter(|(_, group)| group.limited_holders == 0);
        watched.for_each(|(_, group)| visit(group.fd.as_fd()));
    }

    pub(in crate::event) fn join(
        &self,
        registry: &Registry,
        priority: Priority,
        path: &str,
        member: Member,
    ) -> io::Result<Membership> {
        let mut groups = self.0.borrow_mut();
        if let Some((key, group)) = groups.iter_mut().find(|(_, it)| it.priority == priority) {
            let (watch, member) = group.join(path.as_ref(), member)?;
            return Ok(Membership { priority, group: key, watch, member });
        }
        let mut group = Group {
            priority,
            fd: inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC)?,
            watches: SortedMap::new(),
            buffered: VecDeque::new(),
            queued_holders: 0,
            limited_holders: 0,
        };
        let (watch, member) = group.join(path.as_ref(), member)?;
        registry.add_shared(group.fd.as_fd(), Token::Inotify(groups.vacant_key() as u32))?;
        Ok(Membership { priority, group: groups.insert(group), watch, member })
    }

    pub(in crate::event) fn leave(&self, registry: &Registry, membership: Membership) {
        let mut groups = self.0.borrow_mut();
        let group = &mut groups[membership.group];
        group.leave(membership.watch, membership.member);
        if group.watches.is_empty() {
            registry.remove_shared(groups.remove(membership.group).fd.as_fd());
        }
    }

    pub(in crate::event) fn change_holding(
        &self,
        registry: &Registry,
        membership: Membership,
        from: Holding,
        to: Holding,
    ) -> io::Result<()> {
        let group = &mut self.0.borrow_mut()[membership.group];
        let was_watched = group.limited_holders == 0;
        let recount = |count: &mut usize, holding| {
            *count = *count + usize::from(to == holding) - usize::from(from == holding);
        };
        recount(&mut group.queued_holders, Holding::Queued);
        recount(&mut group.limited_holders, Holding::Limited);
        match (was_watched, group.limited_holders == 0) {
            (true, false) => registry.remove_shared(group.fd.as_fd()),
            (false, true) => {
                registry.add_shared(group.fd.as_fd(), Token::Inotify(membership.group as u32))?
            }
            _ => {}
        }
        Ok(())
    }

    pub(in crate::event) fn read(&self, key: u32) -> io::Result<()> {
        let mut groups = self.0.borrow_mut();
        let is_drained =
            |group: &&mut Group| group.buffered.is_empty() && group.queued_holders == 0;
        let Some(group) = groups.get_mut(key as usize).filter(is_drained) else { return Ok(()) };
        let mut buffer = ReadBuffer([MaybeUninit::uninit(); 272]);
        match FileEvent::read(group.fd.as_fd(), &mut buffer.0, &mut group.buffered) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(()),
            result => result,
        }
    }

    /// Has each group that is free offer its next event that anyone wants. Gives the slots of the
    /// sources that this made pending.
    pub(in crate::event) fn offer_events(
        &self,
        sources: &impl Headers,
        scheduler: &Scheduler,
    ) -> Vec<u32> {
        let mut offered = Vec::new();
        for (_, group) in &mut *self.0.borrow_mut() {
            let before = offered.len();
            while group.queued_holders + group.limited_holders == 0
                && offered.len() == before
                && let Some(event) = group.buffered.pop_front().map(Rc::new)
            {
                group.for_audience(&event, |member| {
                    let header = sources.header(member.slot);
                    if header.is_active() && !header.pending.get() {
                        member.offered.set(Some(Rc::clone(&event)));
                        scheduler.mark_pending(&header);
                        offered.push(member.slot);
                    }
                });
            }
        }
        offered
    }
}
