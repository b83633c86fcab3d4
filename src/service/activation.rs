//! The descriptors that the service manager passed, kept until the program takes them.

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::sync::Mutex;

use super::Passed;
use super::kinds::Kind;
use crate::error::Doing;
use crate::event::notify::{malformed, number_in};
use crate::sync::lock;
use crate::sys::inherited;

const FIRST: RawFd = 3;

/// `None` until the environment has been found to be meant for this process.
static SLOTS: Mutex<Option<io::Result<Vec<Slot>>>> = Mutex::new(None);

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
/// `LISTEN_FDS` or `LISTEN_FDNAMES` is malformed or does not fit the descriptors that are open.
#[doc(alias = "sd_listen_fds_with_names")]
pub fn fd_names() -> io::Result<Vec<String>> {
    with_slots(|slots| Ok(slots.iter().map(|slot| slot.name.clone()).collect()))
}

/// Takes the descriptor that was passed at `position`, counted from 0. Gives `None` if there is
/// none, or it has been taken.
///
/// It comes non-blocking and close-on-exec. [`#[sdev::main]`](crate::main) makes all passed
/// descriptors close-on-exec as it starts; without it, the first call to this does.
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
    with_slots(|slots| slots.get_mut(position).map_or(Ok(None), |slot| slot.take(position)))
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
    with_slots(|slots| {
        let named = || (0..slots.len()).filter(|&position| slots[position].name == name);
        let untouched = named().all(|position| slots[position].fd.is_some());
        let mut fitting = None;
        for position in named().filter(|&position| slots[position].fd.is_some()) {
            if slots[position].misfit::<T>(position)?.is_none() {
                fitting = Some(position);
                break;
            }
        }
        let chosen = fitting.or(named().next().filter(|_| untouched));
        chosen.map_or(Ok(None), |position| slots[position].take(position))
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
pub(crate) fn claim() {
    // An error is for whoever asks for a descriptor.
    let _ = with_slots(|_| Ok(()));
}

fn with_slots<T>(visit: impl FnOnce(&mut [Slot]) -> io::Result<T>) -> io::Result<T> {
    let mut slots = lock(&SLOTS);
    if slots.is_none() {
        *slots = read_environment().transpose();
    }
    match &mut *slots {
        None => visit(&mut []),
        Some(Ok(slots)) => visit(slots),
        Some(Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
    }
}

fn read_environment() -> io::Result<Option<Vec<Slot>>> {
    if number_in("LISTEN_PID", 1..=i32::MAX as u64)? != Some(std::process::id().into()) {
        return Ok(None);
    }
    let Some(count) = number_in("LISTEN_FDS", 0..=(RawFd::MAX - FIRST) as u64)? else {
        return Ok(None);
    };
    // If the variables prove wrong, these may be somebody else's to close.
    let mut fds = Vec::new();
    for number in FIRST..FIRST + count as RawFd {
        let fd =
            inherited::claim(number).doing(format_args!("claim passed descriptor {number}"))?;
        fds.push(fd.map(ManuallyDrop::new).ok_or_else(|| {
            let fault = format!("counts descriptor {number}, which was not passed or is in use");
            malformed("LISTEN_FDS", fault)
        })?);
    }
    let names = names(fds.len())?.into_iter();
    let fds = fds.into_iter().map(ManuallyDrop::into_inner);
    Ok(Some(names.zip(fds).map(|(name, fd)| Slot { name, fd: Some(fd) }).collect()))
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
