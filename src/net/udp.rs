//! UDP sockets.

use std::future::poll_fn;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::task::{Context, Poll};

use rustix::net::{RecvFlags, SocketType};

use super::datagram::{datagram, poll_receive};
use super::resolve::try_each;
use super::socket::{delegate, endpoint, family, open, socket};
use super::{Received, ToSocketAddrs};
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
endpoint!(UdpSocket(std::net::UdpSocket), SocketAddr);
datagram!(UdpSocket, SocketAddr, nobody);

/// The kind is that of std's error.
fn nobody() -> io::Result<SocketAddr> {
    Err(io::Error::new(
        io::ErrorKind::InvalidInput,
        "there is no sender: reading has been shut down",
    ))
}

impl UdpSocket {
    /// Binds the first of the addresses that can be bound. Port 0 picks a free port.
    ///
    /// # Errors
    ///
    /// If a host name cannot be resolved, and otherwise the error of the last address.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, nothing has been bound.
    pub async fn bind(address: impl ToSocketAddrs) -> io::Result<Self> {
        let bind = |address| async move {
            let socket = open(family(address), SocketType::DGRAM)?;
            rustix::net::bind(&socket, &address)?;
            Self::from_new(socket)
        };
        try_each(address, "bind", bind).await
    }

    /// Makes the first address that suits the socket its peer: [`send`](Self::send) goes there,
    /// and nobody else is heard.
    ///
    /// # Errors
    ///
    /// If a host name cannot be resolved, and otherwise the error of the last address.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, the peer has not changed.
    pub async fn connect(&self, address: impl ToSocketAddrs) -> io::Result<()> {
        let connect = |address| async move { self.io.get_ref().connect(address) };
        try_each(address, "connect to", connect).await
    }

    /// Sends a datagram to the first address that suits the socket, and gives its length.
    ///
    /// # Errors
    ///
    /// If a host name cannot be resolved, and otherwise the error of the last address.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped, nothing has been sent.
    pub async fn send_to(&self, datagram: &[u8], target: impl ToSocketAddrs) -> io::Result<usize> {
        let send = |target| poll_fn(move |cx| self.poll_send_to(cx, datagram, target));
        try_each(target, "send to", send).await
    }

    /// [`send_to`](Self::send_to) for a future that is written by hand.
    #[inline]
    pub fn poll_send_to(
        &self,
        cx: &mut Context<'_>,
        datagram: &[u8],
        target: SocketAddr,
    ) -> Poll<io::Result<usize>> {
        self.io.poll_write_with(cx, |socket| socket.send_to(datagram, target))
    }

    /// [`recv_from`](Self::recv_from) that also tells whether the datagram
    /// [was cut](Received::is_truncated).
    ///
    /// # Errors
    ///
    /// The kernel's, which may be about an earlier send.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses no datagram.
    pub async fn recv_message(&self, buf: &mut [u8]) -> io::Result<(Received, SocketAddr)> {
        let mut receive = |socket: &_| {
            let (len, whole, sender) = rustix::net::recvfrom(socket, &mut *buf, RecvFlags::TRUNC)?;
            let sender = sender.map_or_else(nobody, |sender| Ok(sender.try_into()?))?;
            Ok((Received::bytes(len, whole > len), sender))
        };
        let at_end = || Ok((Received::bytes(0, false), nobody()?));
        poll_fn(|cx| poll_receive(&self.io, cx, &mut receive, at_end)).await
    }

    /// [`peek`](Self::peek) that also tells the sender.
    ///
    /// # Errors
    ///
    /// The kernel's, which may be about an earlier send.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses nothing.
    pub async fn peek_from(&self, buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        poll_fn(|cx| poll_receive(&self.io, cx, |it| it.peek_from(buf), || Ok((0, nobody()?))))
            .await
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
