//! The service manager's variables, and the socket that leads to it. See sd_notify(3).

use std::fmt::Display;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::ops::RangeInclusive;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    self, AddressFamily, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, Shutdown,
    SocketAddrUnix, SocketFlags, SocketType,
};

use crate::sys::vsock::SocketAddrVsock;

/// The most descriptors that the kernel passes in one message.
pub(crate) const MOST_FDS: usize = 253;

/// The number in one of the manager's variables, if that is set.
pub(crate) fn number_in(variable: &str, range: RangeInclusive<u64>) -> io::Result<Option<u64>> {
    let Some(value) = std::env::var_os(variable) else { return Ok(None) };
    let number = value.to_str().and_then(|text| text.parse().ok()).filter(|it| range.contains(it));
    number.map(Some).ok_or_else(|| {
        let (least, most) = range.into_inner();
        malformed(variable, format_args!("is not a number from {least} to {most}"))
    })
}

/// An error that quotes one of the manager's variables.
pub(crate) fn malformed(variable: &str, fault: impl Display) -> io::Error {
    let value = std::env::var_os(variable).unwrap_or_default();
    io::Error::new(io::ErrorKind::InvalidInput, format!("{variable}={value:?} {fault}"))
}

/// Where the service manager listens.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Address {
    Unix(SocketAddrUnix),
    /// With the types of socket to try, in order.
    Vsock(SocketAddrVsock, &'static [SocketType]),
}

impl Address {
    /// The address in `NOTIFY_SOCKET`, or `None` outside a service manager.
    pub(crate) fn from_environment() -> io::Result<Option<Self>> {
        let value = std::env::var_os("NOTIFY_SOCKET").filter(|value| !value.is_empty());
        let fault = "is not an absolute path or an @name that fits a socket, nor vsock:CID:PORT";
        let parsed = value.map(|value| Self::parse(value.as_bytes()));
        parsed.map(|address| address.ok_or_else(|| malformed("NOTIFY_SOCKET", fault))).transpose()
    }

    fn parse(text: &[u8]) -> Option<Self> {
        match text {
            [b'@', name @ ..] => SocketAddrUnix::new_abstract_name(name).ok().map(Self::Unix),
            [b'/', ..] => SocketAddrUnix::new(text).ok().map(Self::Unix),
            _ => Self::parse_vsock(str::from_utf8(text).ok()?),
        }
    }

    fn parse_vsock(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once(':')?;
        let types: &[_] = match scheme {
            "vsock" => &[SocketType::DGRAM, SocketType::SEQPACKET, SocketType::STREAM],
            "vsock-dgram" => &[SocketType::DGRAM],
            "vsock-seqpacket" => &[SocketType::SEQPACKET],
            "vsock-stream" => &[SocketType::STREAM],
            _ => return None,
        };
        // The largest number means "any", which nothing can be sent to.
        let number = |text: &str| text.parse().ok().filter(|&number| number != u32::MAX);
        let (cid, port) = rest.split_once(':')?;
        Some(Self::Vsock(SocketAddrVsock { cid: number(cid)?, port: number(port)? }, types))
    }

    /// Fails if descriptors cannot travel to this address.
    pub(crate) fn check_passes_fds(&self) -> io::Result<()> {
        let cause = "a vsock address takes no descriptors";
        match self {
            Self::Unix(_) => Ok(()),
            Self::Vsock(..) => Err(io::Error::new(io::ErrorKind::Unsupported, cause)),
        }
    }
}

/// What became of an attempt to send.
#[must_use]
pub(crate) enum Attempt {
    Sent,
    /// Try again when this socket is writable.
    WouldBlock(Arc<OwnedFd>),
}

/// Sends notifications without blocking.
pub(crate) struct Sender {
    address: Address,
    /// For a Unix address, the one socket. For vsock, the connection for the next notification: a
    /// manager reads each connection to its end, as one message.
    socket: Option<Arc<OwnedFd>>,
}

impl Sender {
    /// Opens a Unix socket at once, so that sending works when descriptors have run out.
    pub(crate) fn new(address: Address) -> io::Result<Self> {
        let socket = match address {
            Address::Unix(_) => Some(open(AddressFamily::UNIX, SocketType::DGRAM)?),
            Address::Vsock(..) => None,
        };
        Ok(Self { address, socket })
    }

    pub(crate) fn set_address(&mut self, address: Address) -> io::Result<()> {
        match (&self.address, &address) {
            (Address::Unix(_), Address::Unix(_)) => self.address = address,
            (old, new) if old == new => {}
            _ => *self = Self::new(address)?,
        }
        Ok(())
    }

    /// `fds` are at most [`MOST_FDS`].
    pub(crate) fn try_send(&mut self, text: &str, fds: &[BorrowedFd<'_>]) -> io::Result<Attempt> {
        if !fds.is_empty() {
            self.address.check_passes_fds()?;
        }
        match (&self.address, &self.socket) {
            (Address::Unix(address), socket) => {
                let socket = socket.as_ref().expect("`new` opens the socket for a Unix address");
                send_datagram(socket, address, text, fds)
            }
            (Address::Vsock(address, types), _) => {
                let socket = self.socket.take().map_or_else(|| connect(address, types), Ok)?;
                let attempt = send_and_shut_down(&socket, text)?;
                self.socket = matches!(attempt, Attempt::WouldBlock(_)).then_some(socket);
                Ok(attempt)
            }
        }
    }
}

fn open(family: AddressFamily, kind: SocketType) -> Result<Arc<OwnedFd>, Errno> {
    net::socket_with(family, kind, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK, None).map(Arc::new)
}

/// The address goes with each datagram, since the manager may have replaced its socket.
fn send_datagram(
    socket: &Arc<OwnedFd>,
    address: &SocketAddrUnix,
    text: &str,
    fds: &[BorrowedFd<'_>],
) -> io::Result<Attempt> {
    let send = || {
        if fds.is_empty() {
            return net::sendto(socket, text.as_bytes(), SendFlags::NOSIGNAL, address);
        }
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_FDS))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !control.push(SendAncillaryMessage::ScmRights(fds)) {
            return Err(Errno::INVAL);
        }
        let text = [IoSlice::new(text.as_bytes())];
        net::sendmsg_addr(socket, address, &text, &mut control, SendFlags::NOSIGNAL)
    };
    match retry_on_intr(send) {
        Err(Errno::AGAIN) => {
            // Only a connected socket polls for its peer's room.
            retry_on_intr(|| net::connect(socket, address))?;
            Ok(Attempt::WouldBlock(Arc::clone(socket)))
        }
        sent => Ok(sent.map(|_| Attempt::Sent)?),
    }
}

/// Begins a connection of the first type that the hypervisor has.
fn connect(address: &SocketAddrVsock, types: &[SocketType]) -> Result<Arc<OwnedFd>, Errno> {
    let mut lack = Errno::SOCKTNOSUPPORT;
    for &kind in types {
        let connecting = open(AddressFamily::VSOCK, kind).and_then(|socket| {
            match net::connect(&socket, address) {
                Ok(()) | Err(Errno::INPROGRESS) => Ok(socket),
                Err(errno) => Err(errno),
            }
        });
        match connecting {
            Err(errno @ (Errno::NODEV | Errno::SOCKTNOSUPPORT | Errno::OPNOTSUPP)) => lack = errno,
            connecting => return connecting,
        }
    }
    Err(lack)
}

/// Sends the one message of a connection that may still be under way.
fn send_and_shut_down(socket: &Arc<OwnedFd>, text: &str) -> io::Result<Attempt> {
    let at_once = Some(&Timespec::default());
    if retry_on_intr(|| poll(&mut [PollFd::new(socket, PollFlags::OUT)], at_once))? == 0 {
        return Ok(Attempt::WouldBlock(Arc::clone(socket)));
    }
    net::sockopt::socket_error(socket)??;
    if retry_on_intr(|| net::send(socket, text.as_bytes(), SendFlags::NOSIGNAL))? < text.len() {
        return Err(io::Error::new(io::ErrorKind::WriteZero, "it took only a part of the text"));
    }
    // Whoever waited for the socket may keep it open a while longer. If this fails, the manager
    // sees the end of the message when they let go.
    let _ = net::shutdown(socket, Shutdown::Write);
    Ok(Attempt::Sent)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vsock_address_names_its_types() {
        let peer = SocketAddrVsock { cid: 1, port: 4_000_000_000 };
        let parse = |scheme| Address::parse(format!("{scheme}:1:4000000000").as_bytes()).unwrap();
        let all = &[SocketType::DGRAM, SocketType::SEQPACKET, SocketType::STREAM];
        assert_eq!(parse("vsock"), Address::Vsock(peer, all));
        assert_eq!(parse("vsock-dgram"), Address::Vsock(peer, &[SocketType::DGRAM]));
        assert_eq!(parse("vsock-seqpacket"), Address::Vsock(peer, &[SocketType::SEQPACKET]));
        assert_eq!(parse("vsock-stream"), Address::Vsock(peer, &[SocketType::STREAM]));
    }

    #[test]
    fn a_vsock_address_needs_one_cid_and_one_port() {
        for rest in ["", "1", ":5", "1:", "1:5:6", "1:x", "4294967295:5", "1:4294967295", "-1:5"] {
            assert_eq!(Address::parse(format!("vsock:{rest}").as_bytes()), None, "{rest}");
        }
        assert_eq!(Address::parse(b"vsock-raw:1:5"), None);
    }
}
