//! One inotify descriptor for each priority, shared by its sources.
//!
//! A group offers one event at a time, and the next when no source holds the last any more. So the
//! backlog stays in the kernel, which bounds it and reports an overflow.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use slab::Slab;

use super::FileEvent;
use crate::event::poller::Token;
use crate::event::reactor::Reactor;
use crate::event::{FileEvents, Priority};

/// Room for one event with the longest name.
#[repr(align(4))]
struct ReadBuffer([MaybeUninit<u8>; 272]);

/// Where a source's watch is.
#[derive(Clone, Copy)]
pub(super) struct Seat {
    pub(super) priority: Priority,
    group: usize,
    watch: i32,
}

/// Whether a source has yet to run for the event on offer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Holding {
    Nothing,
    Queued,
    /// It waits for its rate limit, and the loop may sleep meanwhile.
    Limited,
}

pub(super) struct Member {
    pub(super) slot: u32,
    pub(super) events: FileEvents,
    pub(super) offered: Rc<Cell<Option<Rc<FileEvent>>>>,
}

/// The kernel keeps one watch for an inode, whose mask serves all its members.
#[derive(Default)]
struct Watch {
    members: Vec<Member>,
    kernel_mask: FileEvents,
}

struct Group {
    priority: Priority,
    fd: OwnedFd,
    watches: BTreeMap<i32, Watch>,
    buffered: VecDeque<FileEvent>,
    queued_holders: usize,
    /// While there are any, the descriptor is out of the epoll, where it would be ever ready.
    limited_holders: usize,
}

impl Group {
    fn join(&mut self, path: &str, member: Member) -> io::Result<i32> {
        let add = |mask: FileEvents, flags| {
            let mask = WatchFlags::from_bits_retain(mask.bits()) | flags;
            inotify::add_watch(&self.fd, path, mask)
        };
        let exclusive = FileEvents::EXCL_UNLINK;
        let changes = member.events & FileEvents::ALL;
        let asked = member.events - FileEvents::ONESHOT - FileEvents::DONT_FOLLOW - exclusive;
        // Adding to the mask is the one way to learn whether the inode has a watch already.
        let key = match asked == FileEvents::empty() {
            true => return Err(rustix::io::Errno::INVAL.into()),
            false => add(asked, WatchFlags::MASK_ADD)?,
        };
        let watch = self.watches.entry(key).or_default();
        let others = if watch.members.is_empty() { exclusive } else { watch.kernel_mask };
        let before = watch.kernel_mask | changes;
        watch.kernel_mask = (before - exclusive) | (member.events & others & exclusive);
        watch.members.push(member);
        if watch.kernel_mask != before
            && let Err(errno) = add(watch.kernel_mask, WatchFlags::empty())
        {
            log::debug!("cannot change whether {path} reports unlinked entries: {errno}");
        }
        Ok(key)
    }

    /// The members that `event` is for, newest first.
    fn audience(&self, event: &FileEvent) -> impl Iterator<Item = &Member> {
        let overflow = event.events.contains(FileEvents::OVERFLOW);
        let for_all =
            overflow || event.events.intersects(FileEvents::IGNORED | FileEvents::UNMOUNT);
        let watches = if overflow { i32::MIN..=i32::MAX } else { event.watch..=event.watch };
        let members = self.watches.range(watches).flat_map(|(_, watch)| &watch.members).rev();
        members.filter(move |member| {
            for_all || member.events.intersects(event.events & FileEvents::ALL)
        })
    }
}

#[derive(Default)]
pub(in crate::event) struct Inotifies(RefCell<Slab<Group>>);

impl Inotifies {
    #[inline]
    pub(in crate::event) fn has_buffered(&self) -> bool {
        let groups = self.0.borrow();
        let can_offer = |group: &Group| !group.buffered.is_empty() && group.limited_holders == 0;
        !groups.is_empty() && groups.iter().any(|(_, group)| can_offer(group))
    }

    pub(in crate::event) fn mirror(&self, mirror: &mut dyn FnMut(BorrowedFd<'_>)) {
        let groups = self.0.borrow();
        let watched = groups.iter().filter(|(_, group)| group.limited_holders == 0);
        watched.for_each(|(_, group)| mirror(group.fd.as_fd()));
    }
}

impl Reactor {
    pub(super) fn join_watch(
        &self,
        priority: Priority,
        path: &str,
        member: Member,
    ) -> io::Result<Seat> {
        let mut groups = self.inotifies.0.borrow_mut();
        if let Some((key, group)) = groups.iter_mut().find(|(_, it)| it.priority == priority) {
            return Ok(Seat { priority, group: key, watch: group.join(path, member)? });
        }
        let mut group = Group {
            priority,
            fd: inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC)?,
            watches: BTreeMap::new(),
            buffered: VecDeque::new(),
            queued_holders: 0,
            limited_holders: 0,
        };
        let watch = group.join(path, member)?;
        self.watch_shared(group.fd.as_fd(), Token::Inotify(groups.vacant_key() as u32))?;
        Ok(Seat { priority, group: groups.insert(group), watch })
    }

    pub(super) fn leave_watch(&self, seat: Seat, slot: u32) {
        let mut groups = self.inotifies.0.borrow_mut();
        let group = &mut groups[seat.group];
        let members = &mut group.watches.entry(seat.watch).or_default().members;
        members.retain(|member| member.slot != slot);
        if members.is_empty() {
            group.watches.remove(&seat.watch);
            // The kernel has removed it already if the file is gone.
            let _ = inotify::remove_watch(&group.fd, seat.watch);
        }
        if group.watches.is_empty() {
            self.unwatch_shared(groups.remove(seat.group).fd.as_fd());
        }
    }

    pub(super) fn change_holding(&self, seat: Seat, from: Holding, to: Holding) -> io::Result<()> {
        let group = &mut self.inotifies.0.borrow_mut()[seat.group];
        let was_watched = group.limited_holders == 0;
        let recount = |count: &mut usize, holding| {
            *count = *count + usize::from(to == holding) - usize::from(from == holding);
        };
        recount(&mut group.queued_holders, Holding::Queued);
        recount(&mut group.limited_holders, Holding::Limited);
        match (was_watched, group.limited_holders == 0) {
            (true, false) => self.unwatch_shared(group.fd.as_fd()),
            (false, true) => {
                self.watch_shared(group.fd.as_fd(), Token::Inotify(seat.group as u32))?
            }
            _ => {}
        }
        Ok(())
    }

    pub(in crate::event) fn read_inotify(&self, key: u32) -> io::Result<()> {
        let mut groups = self.inotifies.0.borrow_mut();
        let is_drained =
            |group: &&mut Group| group.buffered.is_empty() && group.queued_holders == 0;
        let Some(group) = groups.get_mut(key as usize).filter(is_drained) else { return Ok(()) };
        let mut buffer = ReadBuffer([MaybeUninit::uninit(); 272]);
        match FileEvent::read(group.fd.as_fd(), &mut buffer.0, &mut group.buffered) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(()),
            result => result,
        }
    }

    /// Has each group that is free offer its next event that anyone wants.
    #[inline]
    pub(in crate::event) fn offer_file_events(&self) {
        if !self.inotifies.0.borrow().is_empty() {
            self.offer_buffered();
        }
    }

    #[inline(never)]
    fn offer_buffered(&self) {
        let mut offered = Vec::new();
        for (_, group) in &mut *self.inotifies.0.borrow_mut() {
            let before = offered.len();
            while group.queued_holders + group.limited_holders == 0
                && offered.len() == before
                && let Some(event) = group.buffered.pop_front().map(Rc::new)
            {
                for member in group.audience(&event) {
                    let node = self.node(member.slot);
                    if node.header.is_active() && !node.header.pending.get() {
                        member.offered.set(Some(Rc::clone(&event)));
                        self.mark_pending(&node.header);
                        offered.push(node);
                    }
                }
            }
        }
        offered.iter().for_each(|node| self.sync_or_log(node));
    }
}
