//! What comes with the bytes: descriptors, credentials, and word of what did not fit.

use std::os::fd::OwnedFd;

use crate::sys::ancillary::Message;

/// What `recv_with_fds` or `recv_message` has received. Dropping it closes its descriptors.
///
/// ```
/// use std::os::fd::AsFd;
///
/// # sdev::block_on(async {
/// let (one, other) = sdev::net::UnixDatagram::pair()?;
/// let (_reader, writer) = std::io::pipe()?;
/// one.send_with_fds(b"a pipe", &[writer.as_fd()]).await?;
///
/// let received = other.recv_with_fds(&mut [0; 64]).await?;
/// assert_eq!((received.len(), received.is_truncated(), received.fds_lost()), (6, false, false));
/// assert_eq!(received.into_fds().len(), 1);
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Debug)]
pub struct Received {
    len: usize,
    is_truncated: bool,
    fds_lost: bool,
    fds: Vec<OwnedFd>,
    cred: Option<UCred>,
}

impl Received {
    pub(super) fn bytes(len: usize, is_truncated: bool) -> Self {
        Self { len, is_truncated, fds_lost: false, fds: Vec::new(), cred: None }
    }

    pub(super) fn message(Message { len, flags, fds, credentials, .. }: Message) -> Self {
        let (is_truncated, fds_lost) =
            (flags & libc::MSG_TRUNC != 0, flags & libc::MSG_CTRUNC != 0);
        Self { len, is_truncated, fds_lost, fds, cred: credentials.map(UCred::new) }
    }

    /// How many bytes were put in the buffer. On a stream, zero is its end.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there were no bytes. An empty datagram can still bring descriptors.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether the datagram was longer than the buffer. The rest is lost.
    pub fn is_truncated(&self) -> bool {
        self.is_truncated
    }

    /// Whether the kernel has closed some of the descriptors that were sent, as it does when this
    /// process is at its limit. Those before them have arrived.
    pub fn fds_lost(&self) -> bool {
        self.fds_lost
    }

    /// Who sent it, if the socket [asks for that](super::UnixDatagram::set_passcred).
    pub fn cred(&self) -> Option<UCred> {
        self.cred
    }

    /// The descriptors, in the order in which they were sent. They are closed on exec.
    pub fn into_fds(self) -> Vec<OwnedFd> {
        self.fds
    }
}

/// The process at the other end of a [`UnixStream`](super::UnixStream), or the sender of a datagram.
///
/// ```
/// # sdev::block_on(async {
/// let (stream, _peer) = sdev::net::UnixStream::pair()?;
/// assert_eq!(stream.peer_cred()?.pid(), Some(std::process::id()));
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UCred {
    pid: Option<u32>,
    uid: u32,
    gid: u32,
}

impl UCred {
    pub(super) fn new(libc::ucred { pid, uid, gid }: libc::ucred) -> Self {
        Self { pid: pid.try_into().ok().filter(|&pid| pid != 0), uid, gid }
    }

    /// Its process id, unless it is outside this PID namespace.
    pub fn pid(&self) -> Option<u32> {
        self.pid
    }

    /// Its user id: the effective one of a peer, and by default the real one of a sender.
    pub fn uid(&self) -> u32 {
        self.uid
    }

    /// Its group id: the effective one of a peer, and by default the real one of a sender.
    pub fn gid(&self) -> u32 {
        self.gid
    }
}
