//! Netlink sockets that a test can reach behind the connection's back.

use std::os::fd::{AsRawFd, OwnedFd};

use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};
use sdev::netlink::Connection;

pub fn route_socket() -> OwnedFd {
    net::socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None).unwrap()
}

/// A connection, and a duplicate of its descriptor.
pub fn exposed_connection() -> (Connection, OwnedFd) {
    let socket = route_socket();
    (Connection::from_fd(socket.try_clone().unwrap()).unwrap(), socket)
}

pub fn address(socket: &OwnedFd) -> SocketAddrNetlink {
    net::getsockname(socket).unwrap().try_into().unwrap()
}

pub fn has_input(socket: &OwnedFd) -> bool {
    net::recv(socket, &mut [0], net::RecvFlags::PEEK | net::RecvFlags::DONTWAIT).is_ok()
}

/// Makes the socket drop everything that is sent to it, or nothing.
pub fn set_deaf(socket: &OwnedFd, deaf: bool) {
    let (code, k) = ((libc::BPF_RET | libc::BPF_K) as u16, if deaf { 0 } else { u32::MAX });
    let mut filter = libc::sock_filter { code, jt: 0, jf: 0, k };
    let program = libc::sock_fprog { len: 1, filter: &raw mut filter };
    let (fd, length) = (socket.as_raw_fd(), size_of_val(&program) as libc::socklen_t);
    let value = (&raw const program).cast();
    // SAFETY: `program` and the filter that it points to outlive the call.
    let set =
        unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, value, length) };
    assert_eq!(set, 0, "{}", std::io::Error::last_os_error());
}
