//! The socket: its options, its memberships and its read buffer.
//!
//! A sandbox may refuse any socket option, so each has another way or can be done without.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

use super::Group;
use crate::error::Doing;
use crate::sys::is_refusal;
use crate::sys::netlink::{Envelope, memberships, receive, set_option};

const RECEIVE_BUFFER: usize = 8 << 20;
/// The kernel fits the parts of a dump to the reader's buffer, up to this size.
const FIRST_READ_BUFFER: usize = 32 << 10;
/// As a destination this is the kernel. In `bind` it asks for any free port.
const PORT_ZERO: SocketAddrNetlink = SocketAddrNetlink::new(0, 0);

pub(super) struct Socket {
    fd: OwnedFd,
    port: u32,
    /// Without it, a datagram's group is known only if that fits in an address.
    has_pktinfo: bool,
    buffer: Vec<u8>,
    /// The buffer fits the next datagram. A peek makes the kernel go on with a dump, and fail the
    /// next read if the part does not fit in the socket. Peeking again would repeat that for ever.
    measured: bool,
    /// How many need each group. Whoever joined one before handing the socket over counts for ever.
    members: BTreeMap<Group, usize>,
    /// What has failed with no caller to tell. It is reported once the driver's lock is released.
    pub(super) failures: Vec<io::Error>,
}

pub(super) enum Received<'a> {
    Reply(&'a [u8]),
    Broadcast(Group, &'a [u8]),
    /// The kernel has dropped something, and drops everything until the socket is empty.
    Overrun,
    /// A signal, or a datagram that is not from the kernel.
    Noise,
    Empty,
}

impl Socket {
    pub(super) fn open() -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        // `NETLINK_ROUTE` is protocol zero.
        let fd = net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, None);
        Self::configure(fd.doing("open a netlink socket")?)
    }

    pub(super) fn adopt(fd: OwnedFd) -> io::Result<Self> {
        let kind = || Ok((sockopt::socket_domain(&fd)?, sockopt::socket_protocol(&fd)?));
        match kind() {
            Ok((AddressFamily::NETLINK, None)) => Self::configure(fd),
            Ok(_) | Err(Errno::NOTSOCK) => Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "the descriptor is not a NETLINK_ROUTE socket",
            )),
            Err(errno) => Err(errno).doing("learn the kind of a socket"),
        }
    }

    fn configure(fd: OwnedFd) -> io::Result<Self> {
        let set = |option, name: &str, value| {
            let set = unless_refused(set_option(fd.as_fd(), option, value));
            set.map(|set| set.is_some()).doing(format_args!("set {name} on a socket"))
        };
        let has_pktinfo = set(libc::NETLINK_PKTINFO, "NETLINK_PKTINFO", 1)?;
        set(libc::NETLINK_NO_ENOBUFS, "NETLINK_NO_ENOBUFS", 0)?;
        set(libc::NETLINK_CAP_ACK, "NETLINK_CAP_ACK", 1)?;
        set(libc::NETLINK_EXT_ACK, "NETLINK_EXT_ACK", 1)?;
        set(libc::NETLINK_GET_STRICT_CHK, "NETLINK_GET_STRICT_CHK", 1)?;
        let enlarged = enlarge_receive_buffer(fd.as_fd()).map_err(io::Error::from);
        unless_refused(enlarged).doing("size the buffer of a netlink socket")?;

        let address = bind_unless_bound(fd.as_fd())?;
        let joined = unless_refused(memberships(fd.as_fd()));
        let joined = joined.doing("list the groups of a netlink socket")?.unwrap_or_else(|| {
            (1..=u32::BITS).filter(|number| address.groups() >> (number - 1) & 1 == 1).collect()
        });
        let members: BTreeMap<_, _> = joined.into_iter().map(|it| (Group::new(it), 1)).collect();
        members.keys().try_for_each(|&group| check_recognisable(group, has_pktinfo))?;
        let (port, buffer) = (address.pid(), vec![0; FIRST_READ_BUFFER]);
        Ok(Self { fd, port, has_pktinfo, buffer, measured: false, members, failures: Vec::new() })
    }

    /// The kernel carries the request out, and queues its answer, before this returns.
    pub(super) fn send(&self, request: &[u8]) -> io::Result<()> {
        let sent = net::sendto(&self.fd, request, SendFlags::DONTWAIT, &PORT_ZERO);
        sent.map(drop).doing("send a netlink request")
    }

    pub(super) fn receive(&mut self) -> io::Result<Received<'_>> {
        let envelope = match self.read() {
            Ok(envelope) if envelope.sender != 0 => return Ok(Received::Noise),
            Ok(envelope) => envelope,
            Err(error) => match Errno::from_io_error(&error) {
                Some(Errno::AGAIN) => return Ok(Received::Empty),
                Some(Errno::INTR) => return Ok(Received::Noise),
                Some(Errno::NOBUFS) => return Ok(Received::Overrun),
                _ => return Err(error).doing("read from a netlink socket"),
            },
        };
        Ok(match (self.buffer.get(..envelope.length), envelope.group) {
            (Some(bytes), 0) => Received::Reply(bytes),
            (Some(bytes), group) => Received::Broadcast(Group::new(group), bytes),
            // Another process took the datagram that was measured.
            (None, _) => Received::Overrun,
        })
    }

    fn read(&mut self) -> io::Result<Envelope> {
        if !self.measured {
            let peek = RecvFlags::PEEK | RecvFlags::TRUNC | RecvFlags::DONTWAIT;
            let (_, length) = net::recv(&self.fd, &mut [0_u8; 0], peek)?;
            self.buffer.resize(length.max(self.buffer.len()), 0);
        }
        let read = receive(self.fd.as_fd(), &mut self.buffer, self.has_pktinfo);
        self.measured = read.as_ref().is_err_and(|it| it.raw_os_error() == Some(libc::ENOBUFS));
        read
    }

    /// Whether a read would find nothing. Unlike a read, this leaves an overrun to be reported.
    pub(super) fn is_empty(&self) -> bool {
        poll(&mut [PollFd::new(&self.fd, PollFlags::IN)], Some(&Timespec::default())) == Ok(0)
    }

    pub(super) fn join(&mut self, group: Group) -> io::Result<()> {
        if !self.members.contains_key(&group) {
            check_recognisable(group, self.has_pktinfo)?;
            self.set_membership(group, true)
                .doing(format_args!("join netlink group {}", group.get()))?;
        }
        *self.members.entry(group).or_default() += 1;
        Ok(())
    }

    /// Undoes one `join`, and tells whether the socket has left the group.
    pub(super) fn leave(&mut self, group: Group) -> bool {
        let Some(members) = self.members.get_mut(&group) else { return false };
        *members -= 1;
        if *members > 0 {
            return false;
        }
        self.members.remove(&group);
        // The notifications are dropped as they are read, but until then they fill the socket.
        let left = self.set_membership(group, false);
        self.failures.extend(left.doing(format_args!("leave netlink group {}", group.get())).err());
        true
    }

    fn set_membership(&self, group: Group, is_member: bool) -> io::Result<()> {
        let option =
            if is_member { libc::NETLINK_ADD_MEMBERSHIP } else { libc::NETLINK_DROP_MEMBERSHIP };
        match (set_option(self.fd.as_fd(), option, group.get()), address_bit(group)) {
            // Binding again sets the first 32 groups all at once.
            (Err(error), Some(bit)) if is_refusal(&error) => {
                let others = self.members.keys().copied().filter_map(address_bit).sum::<u32>();
                let groups = if is_member { others | bit } else { others & !bit };
                Ok(net::bind(&self.fd, &SocketAddrNetlink::new(self.port, groups))?)
            }
            (result, _) => result,
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

fn unless_refused<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if is_refusal(&error) => Ok(None),
        result => result.map(Some),
    }
}

fn bind_unless_bound(fd: BorrowedFd<'_>) -> io::Result<SocketAddrNetlink> {
    let address = || {
        let address = net::getsockname(fd).and_then(SocketAddrNetlink::try_from);
        address.doing("read the address of a netlink socket")
    };
    let earlier = address()?;
    if earlier.pid() != 0 {
        return Ok(earlier);
    }
    net::bind(fd, &PORT_ZERO).doing("bind a netlink socket")?;
    address()
}

/// The bit that stands for `group` in an address, which has room for the first 32.
fn address_bit(group: Group) -> Option<u32> {
    1_u32.checked_shl(group.get().checked_sub(1)?)
}

/// A notification whose group cannot be told would pass for a reply.
fn check_recognisable(group: Group, has_pktinfo: bool) -> io::Result<()> {
    if has_pktinfo || group.get() <= u32::BITS {
        return Ok(());
    }
    let message = format!("cannot hear netlink group {}: NETLINK_PKTINFO is refused", group.get());
    Err(io::Error::new(io::ErrorKind::Unsupported, message))
}

/// Without `CAP_NET_ADMIN`, the kernel grants no more than `net.core.rmem_max`.
fn enlarge_receive_buffer(fd: BorrowedFd<'_>) -> rustix::io::Result<()> {
    // The kernel doubles what it is given. A service manager may have given more than this
    // process can, and asking again would shrink that.
    let present = sockopt::socket_recv_buffer_size(fd)? / 2;
    if present >= RECEIVE_BUFFER
        || sockopt::set_socket_recv_buffer_size_force(fd, RECEIVE_BUFFER).is_ok()
    {
        return Ok(());
    }
    let limit = std::fs::read_to_string("/proc/sys/net/core/rmem_max").ok();
    match limit.and_then(|text| text.trim().parse::<usize>().ok()) {
        Some(limit) if limit <= present => Ok(()),
        _ => sockopt::set_socket_recv_buffer_size(fd, RECEIVE_BUFFER),
    }
}
