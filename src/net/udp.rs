//! UDP sockets.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use rustix::net::SocketType;

use super::ToSocketAddrs;
use super::resolve::try_each;
use super::socket::{datagram, delegate, endpoint, family, open, socket};
use crate::io::Async;

/// A UDP socket.
///
/// ```
/// use sdev::net::UdpSocket;
///
/// # sdev::block_on(async {
/// let server = UdpSocket::bind("127.0.0.1:0").await?;
/// let client = UdpSocket::bind("127.0.0.1:0").await?;
/// client.send_to(b"ping", server.local_addr()?).await?;
/// let mut buf = [0; 16];
/// let (length, sender) = server.recv_from(&mut buf).await?;
/// assert_eq!((&buf[..length], sender), (&b"ping"[..], client.local_addr()?));
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
pub struct UdpSocket {
    io: Async<std::net::UdpSocket>,
}

socket!(UdpSocket(std::net::UdpSocket));
endpoint!(UdpSocket, SocketAddr);
datagram!(UdpSocket, SocketAddr);

impl UdpSocket {
    /// Binds the first of the addresses that can be bound. Port 0 picks a free port.
    ///
    /// # Errors
    ///
    /// If a host name cannot be resolved, and otherwise the error of the last address.
    pub async fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        let bind = |address| async move {
            let socket = open(family(address), SocketType::DGRAM)?;
            rustix::net::bind(&socket, &address)?;
            Self::from_nonblocking(socket)
        };
        try_each(address, "bind", bind).await
    }

    /// Makes the first address that suits the socket its peer: [`send`](Self::send) goes there,
    /// and nobody else is heard.
    ///
    /// # Errors
    ///
    /// If a host name cannot be resolved, and otherwise the error of the last address.
    pub async fn connect(&self, address: impl ToSocketAddrs) -> io::Result<()> {
        let connect = |address| async move { self.io.get_ref().connect(address) };
        try_each(address, "connect to", connect).await
    }

    /// Sends a datagram to the first address that suits the socket, and gives its length.
    ///
    /// # Errors
    ///
    /// If a host name cannot be resolved, and otherwise the error of the last address.
    pub async fn send_to(&self, datagram: &[u8], target: impl ToSocketAddrs) -> io::Result<usize> {
        let send = |target| self.io.write_with(move |socket| socket.send_to(datagram, target));
        try_each(target, "send to", send).await
    }

    /// [`peek`](Self::peek) that also tells the sender.
    ///
    /// # Errors
    ///
    /// The kernel's, which may be about an earlier send.
    pub async fn peek_from(&self, buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.io.read_with(|socket| socket.peek_from(buf)).await
    }

    delegate! {
        /// Whether it may send to a broadcast address.
        broadcast() -> bool;
        /// Sets whether it may send to a broadcast address.
        set_broadcast(broadcast: bool) -> ();
        /// The time to live of the packets that it sends.
        ttl() -> u32;
        /// Sets the time to live of the packets that it sends.
        set_ttl(ttl: u32) -> ();
        /// Joins an IPv4 multicast group on the interface that has this address.
        join_multicast_v4(group: &Ipv4Addr, interface: &Ipv4Addr) -> ();
        /// Leaves an IPv4 multicast group.
        leave_multicast_v4(group: &Ipv4Addr, interface: &Ipv4Addr) -> ();
        /// Joins an IPv6 multicast group on the interface that has this index.
        join_multicast_v6(group: &Ipv6Addr, interface: u32) -> ();
        /// Leaves an IPv6 multicast group.
        leave_multicast_v6(group: &Ipv6Addr, interface: u32) -> ();
        /// Whether its IPv4 multicasts reach this host too.
        multicast_loop_v4() -> bool;
        /// Sets whether its IPv4 multicasts reach this host too.
        set_multicast_loop_v4(on: bool) -> ();
        /// Whether its IPv6 multicasts reach this host too.
        multicast_loop_v6() -> bool;
        /// Sets whether its IPv6 multicasts reach this host too.
        set_multicast_loop_v6(on: bool) -> ();
        /// The time to live of its IPv4 multicasts.
        multicast_ttl_v4() -> u32;
        /// Sets the time to live of its IPv4 multicasts.
        set_multicast_ttl_v4(ttl: u32) -> ();
    }
}
