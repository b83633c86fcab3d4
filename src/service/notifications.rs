//! What a service can tell its manager, and how each is worded.

use std::fmt::Display;
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use super::backlog::Topic;
use super::outbox::post;
use crate::event::Clock;
use crate::event::clock::micros_up;

/// The manager ignores a longer message.
const LONGEST_MESSAGE: usize = 4095;
const LONGEST_NAME: usize = 255;

/// Says that the service has started, or has finished [`reloading`].
///
/// # Errors
///
/// Only [the common ones](super#errors).
#[doc(alias("sd_notify", "READY"))]
pub fn ready() -> io::Result<()> {
    post(Topic::Ready, "READY=1".into(), None)
}

/// Says that the service has begun to reload, with the time that `Type=notify-reload` asks for.
/// Call [`ready`] afterwards, also if the reload fails.
///
/// # Errors
///
/// [The common ones](super#errors), and [`QuotaExceeded`](io::ErrorKind::QuotaExceeded) if the
/// queue is full.
pub fn reloading() -> io::Result<()> {
    // The manager compares this with its own clock, so paused time must not show.
    let now = Clock::Monotonic.kernel_now().as_micros();
    post(Topic::Reloading, format!("RELOADING=1\nMONOTONIC_USEC={now}"), None)
}

/// Says that the service has begun to shut down. This starts the manager's `TimeoutStopSec=`.
///
/// # Errors
///
/// Only [the common ones](super#errors).
pub fn stopping() -> io::Result<()> {
    post(Topic::Stopping, "STOPPING=1".into(), None)
}

/// Sets the line that `systemctl status` shows. Control characters, such as a newline, become
/// spaces, and text beyond 4,088 bytes is cut off.
///
/// # Errors
///
/// Only [the common ones](super#errors).
pub fn status(text: impl Display) -> io::Result<()> {
    let mut message = String::new();
    for character in format!("STATUS={text}").chars() {
        let character = if character.is_control() { ' ' } else { character };
        if message.len() + character.len_utf8() > LONGEST_MESSAGE {
            break;
        }
        message.push(character);
    }
    post(Topic::Status, message, None)
}

/// Asks the manager to allow at least `duration` from now for starting, running or stopping,
/// whichever is under way. It does not move sdev's own
/// [exit deadline](crate::runtime::Builder::exit_deadline).
///
/// # Errors
///
/// Only [the common ones](super#errors).
#[doc(alias = "EXTEND_TIMEOUT_USEC")]
pub fn extend_timeout(duration: Duration) -> io::Result<()> {
    // The manager reads the largest number as "none given".
    let micros = micros_up(duration).min(u64::MAX - 1);
    post(Topic::Timeout, format!("EXTEND_TIMEOUT_USEC={micros}"), None)
}

/// Gives the manager a duplicate of `fd`, which the service's next run gets from
/// [`take_named_fd`](super::take_named_fd). The unit needs `FileDescriptorStoreMax=`.
///
/// ```
/// use sdev::service;
/// use std::os::fd::OwnedFd;
///
/// let state = match service::take_named_fd::<OwnedFd>("state")? {
///     Some(kept) => kept.into(),
///     None => tempfile::tempfile()?,
/// };
/// service::store_fd("state", &state)?;
/// # std::io::Result::Ok(())
/// ```
///
/// # Errors
///
/// [`InvalidInput`](io::ErrorKind::InvalidInput), also outside a service manager, unless `name` is
/// 1 to 255 printable ASCII characters other than `:`. Otherwise as [`reloading`].
#[doc(alias("sd_pid_notify_with_fds", "FDSTORE"))]
pub fn store_fd(name: &str, fd: impl AsFd) -> io::Result<()> {
    post(Topic::Store, format!("FDSTORE=1\nFDNAME={}", checked(name)?), Some(fd.as_fd()))
}

/// Has the manager close the descriptors that it stores under `name`.
///
/// # Errors
///
/// As [`store_fd`].
#[doc(alias = "FDSTOREREMOVE")]
pub fn remove_stored_fds(name: &str) -> io::Result<()> {
    post(Topic::Store, format!("FDSTOREREMOVE=1\nFDNAME={}", checked(name)?), None)
}

fn checked(name: &str) -> io::Result<&str> {
    let allowed = |byte| matches!(byte, b' '..=b'~') && byte != b':';
    if (1..=LONGEST_NAME).contains(&name.len()) && name.bytes().all(allowed) {
        return Ok(name);
    }
    let message = format!(
        "{name:?} cannot name a descriptor: \
         use 1 to {LONGEST_NAME} printable ASCII characters other than ':'"
    );
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}
