//! Netlink's socket options, and the control message that names a datagram's group.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::{io, mem};

use libc::{c_int, cmsghdr, socklen_t};

use super::checked;

/// What the kernel says about a datagram, as opposed to what the datagram says about itself.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Envelope {
    /// The whole length, also if the buffer was shorter.
    pub(crate) length: usize,
    /// Zero for the kernel.
    pub(crate) sender: u32,
    /// Zero unless it is a broadcast.
    pub(crate) group: u32,
}

pub(crate) fn set_option(socket: BorrowedFd<'_>, option: c_int, value: u32) -> io::Result<()> {
    let (fd, length) = (socket.as_raw_fd(), size_of_val(&value) as socklen_t);
    let value = (&raw const value).cast();
    // SAFETY: `value` points to `length` bytes that outlive the call.
    checked(unsafe { libc::setsockopt(fd, libc::SOL_NETLINK, option, value, length) }).map(drop)
}

/// The groups that the socket has joined.
pub(crate) fn memberships(socket: BorrowedFd<'_>) -> io::Result<Vec<u32>> {
    // Route netlink has fewer than 64 groups.
    let mut words = [0_u32; 8];
    let (fd, option) = (socket.as_raw_fd(), libc::NETLINK_LIST_MEMBERSHIPS);
    let (mut length, value) = (size_of_val(&words) as socklen_t, words.as_mut_ptr().cast());
    // SAFETY: `value` points to `length` writable bytes, and both outlive the call.
    checked(unsafe { libc::getsockopt(fd, libc::SOL_NETLINK, option, value, &raw mut length) })?;
    let is_set = |bit: &u32| words[*bit as usize / 32] >> (bit % 32) & 1 == 1;
    Ok((0..words.len() as u32 * 32).filter(is_set).map(|bit| bit + 1).collect())
}

/// Takes a datagram without waiting. Without `NETLINK_PKTINFO`, only the first 32 groups are told.
pub(crate) fn receive(
    socket: BorrowedFd<'_>,
    buffer: &mut [u8],
    has_pktinfo: bool,
) -> io::Result<Envelope> {
    /// Room for one control message. The kernel puts this one first, and leaves out the rest.
    #[repr(C)]
    struct Control {
        header: cmsghdr,
        group: u32,
    }
    // SAFETY: these hold only integers and raw pointers, for which zero is valid.
    let (mut message, mut sender, mut control): (libc::msghdr, libc::sockaddr_nl, Control) =
        unsafe { mem::zeroed() };
    let mut data = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    message.msg_name = (&raw mut sender).cast();
    message.msg_namelen = size_of_val(&sender) as socklen_t;
    message.msg_iov = &raw mut data;
    message.msg_iovlen = 1;
    message.msg_control = (&raw mut control).cast();
    message.msg_controllen = size_of_val(&control) as _;
    let flags = libc::MSG_DONTWAIT | libc::MSG_TRUNC;
    // SAFETY: each pointer in `message` is to as many writable bytes as its length says.
    let length = checked(unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut message, flags) })?;
    let kind = (control.header.cmsg_level, control.header.cmsg_type);
    let group = match (kind, sender.nl_groups) {
        ((libc::SOL_NETLINK, libc::NETLINK_PKTINFO), _) => control.group,
        _ if has_pktinfo => return Err(io::Error::other("NETLINK_PKTINFO has been turned off")),
        (_, 0) => 0,
        (_, mask) => mask.trailing_zeros() + 1,
    };
    Ok(Envelope { length: length as usize, sender: sender.nl_pid, group })
}
