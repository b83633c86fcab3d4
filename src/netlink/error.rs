//! What can go wrong with a request, a dump or a subscription.

use std::{fmt, io};

/// Why a request, or one item of a stream, failed. The connection goes on working.
///
/// It converts to an [`io::Error`] of the matching kind, which holds it. A queue that overflowed is
/// [`QuotaExceeded`](io::ErrorKind::QuotaExceeded), as everywhere in sdev.
///
/// ```
/// use sdev::netlink::packet_route::{RouteNetlinkMessage, link::LinkMessage};
/// use sdev::netlink::{Connection, Error};
///
/// # sdev::block_on(async {
/// let mut link = LinkMessage::default();
/// link.header.index = 2_000_000_000;
/// let reply = Connection::open()?.request(RouteNetlinkMessage::GetLink(link), 0).await;
/// assert!(matches!(reply, Err(Error::Refused { errno: libc::ENODEV, .. })));
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The kernel answered with an error.
    #[non_exhaustive]
    Refused {
        /// The error's number, which is positive.
        errno: i32,
        /// The kernel's own words, where it has any.
        explanation: Option<String>,
    },
    /// No answer came in time. The request may have been carried out.
    TimedOut,
    /// The socket was full, so the kernel dropped its answer. The request may have been carried
    /// out.
    ReplyLost,
    /// The table changed during the dump, which may have missed or repeated entries. Ask again.
    DumpInterrupted,
    /// The dump's reader fell 64 MiB behind while others needed the connection.
    DumpOverflowed,
    /// Notifications are missing here. Those that follow are whole, so dump what you track and
    /// read on.
    EventsLost,
    /// A message could not be parsed.
    #[non_exhaustive]
    Malformed {
        /// What is wrong with it.
        reason: String,
    },
    /// A system call failed, or the request cannot be sent as it is.
    Io(io::Error),
}

impl Error {
    pub(super) fn malformed(reason: impl fmt::Display) -> Self {
        Self::Malformed { reason: reason.to_string() }
    }

    pub(super) fn invalid_input(reason: &str) -> Self {
        Self::Io(io::Error::new(io::ErrorKind::InvalidInput, reason))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused { errno, explanation } => {
                f.write_str("the kernel refused a netlink request: ")?;
                explanation.iter().try_for_each(|words| write!(f, "{words}: "))?;
                io::Error::from_raw_os_error(*errno).fmt(f)
            }
            Self::TimedOut => f.write_str("a netlink request timed out"),
            Self::ReplyLost => f.write_str("a netlink reply was lost because the socket was full"),
            Self::DumpInterrupted => f.write_str("a netlink dump was interrupted by a change"),
            Self::DumpOverflowed => f.write_str("the reader of a netlink dump fell too far behind"),
            Self::EventsLost => f.write_str("netlink events were lost"),
            Self::Malformed { reason } => write!(f, "cannot parse a netlink message: {reason}"),
            Self::Io(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        if let Self::Io(error) = self { error.source() } else { None }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::Io(error) => return error,
            Error::Refused { errno, .. } => Self::from_raw_os_error(errno).kind(),
            Error::TimedOut => io::ErrorKind::TimedOut,
            Error::Malformed { .. } => io::ErrorKind::InvalidData,
            Error::ReplyLost | Error::DumpOverflowed | Error::EventsLost => {
                io::ErrorKind::QuotaExceeded
            }
            // Not `Interrupted`, which callers retry in place.
            Error::DumpInterrupted => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
