//! What a service can tell its manager, and how each is worded.

use std::fmt::Display;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use super::backlog::Topic;
use super::fields::{LONGEST_MESSAGE, encode, invalid};
use super::send::{post, send};
use crate::event::Clock;
use crate::event::clock::micros_up;
use crate::event::notify::MOST_FDS;

/// Says that the service has started, or has finished [`reloading`].
///
/// # Errors
///
/// Only [the common ones](super#errors).
#[doc(alias("sd_notify", "READY"))]
pub fn ready() -> io::Result<()> {
    post(Topic::Ready, "READY=1".into(), &[])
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
    post(Topic::Other, format!("RELOADING=1\nMONOTONIC_USEC={now}"), &[])
}

/// Says that the service has begun to shut down. This starts the manager's `TimeoutStopSec=`.
///
/// # Errors
///
/// Only [the common ones](super#errors).
pub fn stopping() -> io::Result<()> {
    post(Topic::Stopping, "STOPPING=1".into(), &[])
}

/// Sets the line that `systemctl status` shows. Control characters, such as a newline, become
/// spaces, and text beyond 4,088 bytes is cut off.
///
/// # Errors
///
/// Only [the common ones](super#errors).
pub fn status(text: impl Display) -> io::Result<()> {
    post_status(&text)
}

fn post_status(text: &dyn Display) -> io::Result<()> {
    let mut message = String::new();
    for character in format!("STATUS={text}").chars() {
        let character = if character.is_control() { ' ' } else { character };
        if message.len() + character.len_utf8() > LONGEST_MESSAGE {
            break;
        }
        message.push(character);
    }
    post(Topic::Status, message, &[])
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
    let end = Clock::Monotonic.kernel_now().saturating_add(duration);
    post(Topic::Timeout(end), format!("EXTEND_TIMEOUT_USEC={micros}"), &[])
}

/// Gives the manager a duplicate of `fd`, which the service's next run gets from
/// [`take_named_fd`](super::take_named_fd). The unit needs `FileDescriptorStoreMax=`.
///
/// While the manager's socket is full, each call keeps a duplicate open. To store many, or with
/// `FDPOLL=0`, await [`notify_with_fds`].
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
/// 1 to 255 printable ASCII characters other than `:`. If the duplicate cannot be made, or the
/// manager has a vsock address. Otherwise as [`reloading`].
#[doc(alias("sd_pid_notify_with_fds", "FDSTORE"))]
pub fn store_fd(name: &str, fd: impl AsFd) -> io::Result<()> {
    post(Topic::Other, encode(&[("FDSTORE", "1"), ("FDNAME", name)])?, &[fd.as_fd()])
}

/// Has the manager close the descriptors that it stores under `name`.
///
/// # Errors
///
/// As [`notify`].
#[doc(alias = "FDSTOREREMOVE")]
pub fn remove_stored_fds(name: &str) -> io::Result<()> {
    notify(&[("FDSTOREREMOVE", "1"), ("FDNAME", name)])
}

/// Sends any fields of [sd_notify(3)], as one message. With none, it sends nothing.
///
/// The loop's own pings keep their pace whatever `WATCHDOG_USEC` is sent, so send only a longer one.
///
/// ```
/// let pid = std::process::id().to_string();
/// sdev::service::notify(&[("MAINPID", &pid), ("READY", "1")])?;
/// # std::io::Result::Ok(())
/// ```
///
/// # Errors
///
/// [`InvalidInput`](io::ErrorKind::InvalidInput), also outside a service manager, for what the
/// manager would misread or ignore:
///
/// - a name that is empty, or not all visible ASCII characters other than `=`
/// - a value with a line break or a NUL
/// - an `FDNAME` that [`store_fd`] refuses
/// - `BARRIER`, for which there is [`barrier`](super::barrier())
/// - more than 4,095 bytes in all
///
/// Otherwise as [`reloading`].
///
/// [sd_notify(3)]: https://man7.org/linux/man-pages/man3/sd_notify.3.html
#[doc(alias("sd_notify", "MAINPID", "ERRNO"))]
pub fn notify(fields: &[(&str, &str)]) -> io::Result<()> {
    if fields.is_empty() { Ok(()) } else { post(Topic::Other, encode(fields)?, &[]) }
}

/// [`notify`] with up to 253 descriptors, which waits until the message is in the manager's socket.
/// So any number can be stored in a row, at the manager's pace.
///
/// ```
/// use sdev::service::notify_with_fds;
/// use std::os::fd::AsFd;
///
/// # sdev::block_on(async {
/// let (output, _) = std::io::pipe()?;
/// // Without FDPOLL=0 the manager closes a descriptor whose peer has gone, unread bytes and all.
/// let fields = [("FDSTORE", "1"), ("FDNAME", "output"), ("FDPOLL", "0")];
/// notify_with_fds(&fields, &[output.as_fd()]).await?;
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Errors
///
/// As [`notify`], and [`InvalidInput`](io::ErrorKind::InvalidInput) for too many descriptors or
/// descriptors without fields. [`Unsupported`](io::ErrorKind::Unsupported) for descriptors to a
/// vsock address. If it has to wait: when it cannot duplicate `fds` for that time, or when neither
/// a runtime nor this thread's loop is running.
///
/// # Cancel safety
///
/// Dropping it withdraws the message, unless that has just been sent. It is never sent in part.
#[doc(alias("sd_pid_notify_with_fds", "FDPOLL", "MAINPIDFD"))]
pub async fn notify_with_fds(fields: &[(&str, &str)], fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    match (fields, fds.len()) {
        ([], 0) => Ok(()),
        ([], _) => Err(invalid("descriptors need a field that says what they are for".into())),
        (_, 0..=MOST_FDS) => send(&encode(fields)?, fds).await,
        (_, count) => {
            Err(invalid(format!("a notification takes {MOST_FDS} descriptors, not {count}")))
        }
    }
}
