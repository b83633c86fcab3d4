//! The descriptors that the service manager passed, kept until the program takes them.

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::sync::{Mutex, MutexGuard};

use rustix::process::{PidfdFlags, getpid, pidfd_open};

use super::Passed;
use super::fields::invalid;
use super::kinds::Kind;
use crate::error::Doing;
use crate::event::notify::{malformed, number_in};
use crate::sorted_map::SortedMap;
use crate::sync::lock;
use crate::sys::inherited::{self, FIRST_PASSED, are_passed_descriptors_gone};
use crate::sys::is_refusal;

/// A static, because the descriptors were passed to the process, and each may be taken only once.
static TABLE: Mutex<Table> =
    Mutex::new(Table { adoption: None, slots: Vec::new(), by_name: SortedMap::new() });

struct Table {
    /// `None` until the environment has been found to be meant for this process.
    adoption: Option<io::Result<()>>,
    slots: Vec<Slot>,
    /// Filled by the first search, so that a program that asks for no name has no code for it.
    by_name: SortedMap<String, Group>,
}

/// The slots that share a name.
#[derive(Default)]
struct Group {
    positions: Vec<usize>,
    /// For each kind that was asked for, how many of `positions` are known to be taken or of another
    /// kind. Starting over at each call would make it take quadratic time to restore many connections.
    searched: Vec<(Option<Kind>, usize)>,
}

struct Slot {
    name: String,
    /// `None` once it is taken.
    fd: Option<OwnedFd>,
}

/// The name of each descriptor that was passed, by position, whether it is taken or not. One that
/// the manager gave no name is called `unknown`.
///
/// # Errors
///
/// [`InvalidInput`](io::ErrorKind::InvalidInput), naming the variable, if `LISTEN_PID`,
/// `LISTEN_PIDFDID`, `LISTEN_FDS` or `LISTEN_FDNAMES` is malformed or does not fit the descriptors
/// that are open. If `LISTEN_PIDFDID` cannot be checked for want of a descriptor or memory, a later
/// call tries again.
#[doc(alias = "sd_listen_fds_with_names")]
pub fn fd_names() -> io::Result<Vec<String>> {
    Ok(Table::lock()?.slots.iter().map(|slot| slot.name.clone()).collect())
}

/// Takes the descriptor that was passed at `position`, counted from 0. Gives `None` if there is
/// none, or it has been taken.
///
/// It comes non-blocking and close-on-exec. [`#[sdev::main]`](crate::main) makes all passed
/// descriptors close-on-exec as it starts; without it, the first call to this does. So a
/// program that execs itself finds that nothing was passed.
///
/// ```
/// use sdev::net::UdpSocket;
///
/// if let Some(socket) = sdev::service::take_fd::<UdpSocket>(0)? {
///     println!("serving {}", socket.local_addr()?);
/// }
/// # std::io::Result::Ok(())
/// ```
///
/// # Errors
///
/// As [`fd_names`]; [`InvalidInput`](io::ErrorKind::InvalidInput) if the descriptor is not a `T`;
/// and if this thread's loop cannot watch it. After any error it can still be taken.
#[doc(alias = "sd_listen_fds")]
pub fn take_fd<T: Passed>(position: usize) -> io::Result<Option<T>> {
    Table::lock()?.take(position)
}

/// Takes a descriptor by its `FileDescriptorName=`, or the name given to
/// [`store_fd`](super::store_fd). Several may share a name: each call takes the next one that is
/// a `T`, and then gives `None`.
///
/// ```
/// use sdev::net::TcpListener;
///
/// while let Some(listener) = sdev::service::take_named_fd::<TcpListener>("web")? {
///     println!("serving {}", listener.local_addr()?);
/// }
/// # std::io::Result::Ok(())
/// ```
///
/// # Errors
///
/// As [`take_fd`]. The kind is wrong if none of that name is a `T`, and none has been taken.
pub fn take_named_fd<T: Passed>(name: &str) -> io::Result<Option<T>> {
    let mut table = Table::lock()?;
    table.find(name, T::KIND)?.map_or(Ok(None), |position| table.take(position))
}

/// Keeps the passed descriptors from children. Call it before opening any, or a count that is too
/// high is harder to tell.
pub(crate) fn adopt() {
    // An error is for whoever asks for a descriptor.
    drop(Table::lock());
}

impl Table {
    fn lock() -> io::Result<MutexGuard<'static, Self>> {
        let mut table = lock(&TABLE);
        if table.adoption.is_none() && is_for_this_process()? {
            table.adoption =
                adopt_slots().transpose().map(|slots| slots.map(|it| table.slots = it));
        }
        match &table.adoption {
            Some(Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
            _ => Ok(table),
        }
    }

    /// The position of the next descriptor of this name and kind.
    fn find(&mut self, name: &str, kind: Option<Kind>) -> io::Result<Option<usize>> {
        let Self { slots, by_name, .. } = self;
        if by_name.is_empty() {
            for (position, slot) in slots.iter().enumerate() {
                by_name.get_or_default(slot.name.clone()).positions.push(position);
            }
        }
        let Some(Group { positions, searched }) = by_name.get_mut(&name.to_owned()) else {
            return Ok(None);
        };
        let index = searched.iter().position(|it| it.0 == kind).unwrap_or_else(|| {
            searched.push((kind, 0));
            searched.len() - 1
        });
        let searched = &mut searched[index].1;
        while let Some(&position) = positions.get(*searched) {
            let slot = &slots[position];
            if slot.fd.is_some() && slot.misfit(position, kind)?.is_none() {
                return Ok(Some(position));
            }
            *searched += 1;
        }
        // If none has ever fitted, taking the first gives the error that names both kinds.
        Ok(positions.iter().all(|&position| slots[position].fd.is_some()).then(|| positions[0]))
    }

    fn take<T: Passed>(&mut self, position: usize) -> io::Result<Option<T>> {
        let Some(slot) = self.slots.get_mut(position) else { return Ok(None) };
        let taken = slot.misfit(position, T::KIND)?.map_or_else(|| T::take(&mut slot.fd), Err);
        taken.doing(format_args!("take passed descriptor {position} ({:?})", slot.name))
    }
}

impl Slot {
    /// Why the descriptor, if it is still there, is not of the kind `wanted`.
    fn misfit(&self, position: usize, wanted: Option<Kind>) -> io::Result<Option<io::Error>> {
        let (Some(fd), Some(wanted)) = (&self.fd, wanted) else { return Ok(None) };
        let found = Kind::of(fd.as_fd())
            .doing(format_args!("learn the kind of passed descriptor {position}"))?;
        Ok((found != wanted).then(|| invalid(format!("it is {found}, not {wanted}"))))
    }
}

/// Gives `None` if `LISTEN_FDS` is not set.
fn adopt_slots() -> io::Result<Option<Vec<Slot>>> {
    let Some(count) = number_in("LISTEN_FDS", 0..=(RawFd::MAX - FIRST_PASSED) as u64)? else {
        return Ok(None);
    };
    if are_passed_descriptors_gone() {
        return Ok(Some(Vec::new()));
    }
    // If the variables prove wrong, these may be somebody else's to close.
    let mut fds = Vec::new();
    for number in FIRST_PASSED..FIRST_PASSED + count as RawFd {
        let fd =
            inherited::adopt(number).doing(format_args!("claim passed descriptor {number}"))?;
        fds.push(fd.map(ManuallyDrop::new).ok_or_else(|| {
            let fault = format!("counts descriptor {number}, which was not passed or is in use");
            malformed("LISTEN_FDS", fault)
        })?);
    }
    let slot = |(name, fd)| Slot { name, fd: Some(ManuallyDrop::into_inner(fd)) };
    Ok(Some(names(fds.len())?.into_iter().zip(fds).map(slot).collect()))
}

/// A process id is used again, and repeats across namespaces. The id of a pidfd does neither.
fn is_for_this_process() -> io::Result<bool> {
    if number_in("LISTEN_PID", 1..=i32::MAX as u64)? != Some(std::process::id().into()) {
        return Ok(false);
    }
    let Some(wanted) = number_in("LISTEN_PIDFDID", 0..=u64::MAX)? else { return Ok(true) };
    match own_pidfd_id() {
        // Where a sandbox refuses to tell, the process id decides.
        Err(error) if is_refusal(&error) => Ok(true),
        own => Ok(own.doing("check LISTEN_PIDFDID")?.is_none_or(|own| own == wanted)),
    }
}

/// `None` before Linux 6.9, where all pidfds share one inode.
fn own_pidfd_id() -> io::Result<Option<u64>> {
    const PIDFS_MAGIC: rustix::fs::FsWord = 0x5049_4446;
    let pidfd = pidfd_open(getpid(), PidfdFlags::empty())?;
    let has_own_inode = rustix::fs::fstatfs(&pidfd)?.f_type == PIDFS_MAGIC;
    Ok(has_own_inode.then_some(rustix::fs::fstat(&pidfd)?.st_ino))
}

fn names(count: usize) -> io::Result<Vec<String>> {
    const VARIABLE: &str = "LISTEN_FDNAMES";
    let Some(list) = std::env::var_os(VARIABLE).filter(|list| !list.is_empty()) else {
        return Ok(vec!["unknown".into(); count]);
    };
    let list = list.to_str().ok_or_else(|| malformed(VARIABLE, "is not text"))?;
    let names: Vec<_> = list.split(':').map(str::to_owned).collect();
    if names.len() != count {
        return Err(malformed(VARIABLE, format_args!("does not name {count} descriptors")));
    }
    Ok(names)
}
