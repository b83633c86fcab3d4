//! The descriptors that the service manager passed, kept until the program takes them.

use std::collections::BTreeMap;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::sync::Mutex;

use rustix::process::{PidfdFlags, getpid, pidfd_open};

use super::Passed;
use super::kinds::Kind;
use crate::error::Doing;
use crate::event::notify::{malformed, number_in};
use crate::sync::lock;
use crate::sys::inherited::{self, FIRST_PASSED, are_passed_descriptors_gone};

/// A static, because the descriptors were passed to the process, and each may be taken only once.
/// `None` until the environment has been found to be meant for this process.
static TABLE: Mutex<Option<io::Result<Table>>> = Mutex::new(None);

#[derive(Default)]
struct Table {
    slots: Vec<Slot>,
    by_name: BTreeMap<String, Group>,
}

/// The slots that share a name.
#[derive(Default)]
struct Group {
    positions: Vec<usize>,
    /// For each kind, how many of `positions` are known to be taken or of another kind. Starting
    /// over at each call would make it take quadratic time to restore many connections.
    searched: BTreeMap<Option<Kind>, usize>,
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
/// that are open.
#[doc(alias = "sd_listen_fds_with_names")]
pub fn fd_names() -> io::Result<Vec<String>> {
    with_table(|table| Ok(table.slots.iter().map(|slot| slot.name.clone()).collect()))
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
    with_table(|table| table.slots.get_mut(position).map_or(Ok(None), |slot| slot.take(position)))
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
    with_table(|Table { slots, by_name }| {
        let Some(Group { positions, searched }) = by_name.get_mut(name) else { return Ok(None) };
        let searched = searched.entry(T::KIND).or_default();
        while let Some(&position) = positions.get(*searched) {
            let slot = &mut slots[position];
            if slot.fd.is_some() && slot.misfit::<T>(position)?.is_none() {
                return slot.take(position);
            }
            *searched += 1;
        }
        match positions.iter().all(|&position| slots[position].fd.is_some()) {
            // None fits, so this gives the error that names both kinds.
            true => slots[positions[0]].take(positions[0]),
            false => Ok(None),
        }
    })
}

impl Slot {
    /// Why the descriptor, if it is still there, is not a `T`.
    fn misfit<T: Passed>(&self, position: usize) -> io::Result<Option<String>> {
        let (Some(fd), Some(wanted)) = (&self.fd, T::KIND) else { return Ok(None) };
        let found = Kind::of(fd.as_fd())
            .doing(format_args!("learn the kind of passed descriptor {position}"))?;
        Ok((found != wanted).then(|| format!("it is {found}, not {wanted}")))
    }

    fn take<T: Passed>(&mut self, position: usize) -> io::Result<Option<T>> {
        let taken = match self.misfit::<T>(position)? {
            Some(message) => Err(io::Error::new(io::ErrorKind::InvalidInput, message)),
            None => T::take(&mut self.fd),
        };
        taken.doing(format_args!("take passed descriptor {position} ({:?})", self.name))
    }
}

/// Keeps the passed descriptors from children. Call it before opening any, or a count that is too
/// high is harder to tell.
pub(crate) fn adopt() {
    // An error is for whoever asks for a descriptor.
    let _ = with_table(|_| Ok(()));
}

fn with_table<T>(visit: impl FnOnce(&mut Table) -> io::Result<T>) -> io::Result<T> {
    let mut table = lock(&TABLE);
    if table.is_none() {
        *table = read_environment().transpose();
    }
    match &mut *table {
        None => visit(&mut Table::default()),
        Some(Ok(table)) => visit(table),
        Some(Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
    }
}

fn read_environment() -> io::Result<Option<Table>> {
    if !is_for_this_process()? {
        return Ok(None);
    }
    let Some(count) = number_in("LISTEN_FDS", 0..=(RawFd::MAX - FIRST_PASSED) as u64)? else {
        return Ok(None);
    };
    if are_passed_descriptors_gone() {
        return Ok(Some(Table::default()));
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
    let mut table = Table::default();
    for (position, (name, fd)) in names(fds.len())?.into_iter().zip(fds).enumerate() {
        table.by_name.entry(name.clone()).or_default().positions.push(position);
        table.slots.push(Slot { name, fd: Some(ManuallyDrop::into_inner(fd)) });
    }
    Ok(Some(table))
}

/// A process id is used again, and repeats across namespaces. The id of a pidfd does neither.
fn is_for_this_process() -> io::Result<bool> {
    if number_in("LISTEN_PID", 1..=i32::MAX as u64)? != Some(std::process::id().into()) {
        return Ok(false);
    }
    let wanted = number_in("LISTEN_PIDFDID", 0..=u64::MAX)?;
    Ok(wanted.is_none_or(|wanted| own_pidfd_id().is_none_or(|own| own == wanted)))
}

/// `None` before Linux 6.9, where all pidfds share one inode, and where a sandbox refuses to tell.
fn own_pidfd_id() -> Option<u64> {
    const PIDFS_MAGIC: rustix::fs::FsWord = 0x5049_4446;
    let pidfd = pidfd_open(getpid(), PidfdFlags::empty()).ok()?;
    let has_own_inode = rustix::fs::fstatfs(&pidfd).ok()?.f_type == PIDFS_MAGIC;
    Some(rustix::fs::fstat(&pidfd).ok()?.st_ino).filter(|_| has_own_inode)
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
