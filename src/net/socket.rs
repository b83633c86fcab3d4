//! What all sockets have in common.

use std::io;
use std::os::fd::OwnedFd;

use rustix::net::{AddressFamily, SocketFlags, SocketType};

pub(super) const FLAGS: SocketFlags = SocketFlags::NONBLOCK.union(SocketFlags::CLOEXEC);

pub(super) fn open(family: AddressFamily, kind: SocketType) -> io::Result<OwnedFd> {
    Ok(rustix::net::socket_with(family, kind, FLAGS, None)?)
}

pub(super) fn family(address: std::net::SocketAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 }
}

/// The conversions and traits of a struct that has an `io: Async<$std>`, and whose other fields
/// start at their defaults.
macro_rules! socket {
    ($name:ident($std:ty) $(, $field:ident)*) => {
        impl $name {
            /// Registers a socket with this thread's default loop and makes it non-blocking.
            ///
            /// # Errors
            ///
            /// If the loop cannot be made, or cannot watch the socket.
            #[track_caller]
            pub fn from_std(socket: $std) -> std::io::Result<Self> {
                Ok(Self { io: Async::new(socket)?, $($field: Default::default()),* })
            }

            #[track_caller]
            fn from_nonblocking(fd: std::os::fd::OwnedFd) -> std::io::Result<Self> {
                let io = Async::from_nonblocking(fd.into())?;
                Ok(Self { io, $($field: Default::default()),* })
            }

            /// Leaves the loop and gives std's socket. It stays non-blocking.
            pub fn into_std(self) -> $std {
                self.io.into_inner()
            }

            $crate::net::socket::delegate! {
                /// Takes the error that is pending on the socket, if there is one.
                take_error() -> Option<std::io::Error>;
            }
        }

        #[doc = concat!("As [`", stringify!($name), "::from_std`].")]
        impl TryFrom<$std> for $name {
            type Error = std::io::Error;

            #[track_caller]
            fn try_from(socket: $std) -> std::io::Result<Self> {
                Self::from_std(socket)
            }
        }

        /// Leaves the loop. The descriptor stays non-blocking.
        impl From<$name> for std::os::fd::OwnedFd {
            fn from(socket: $name) -> Self {
                socket.into_std().into()
            }
        }

        impl std::os::fd::AsFd for $name {
            fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
                self.io.as_fd()
            }
        }

        impl std::os::fd::AsRawFd for $name {
            fn as_raw_fd(&self) -> std::os::fd::RawFd {
                self.io.as_raw_fd()
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.io.get_ref().fmt(f)
            }
        }
    };
}

/// Methods of std's socket that never wait.
macro_rules! delegate {
    ($($(#[$doc:meta])* $name:ident($($arg:ident: $type:ty),*) -> $output:ty;)*) => {$(
        $(#[$doc])*
        ///
        /// # Errors
        ///
        /// The kernel's.
        pub fn $name(&self, $($arg: $type),*) -> std::io::Result<$output> {
            self.io.get_ref().$name($($arg),*)
        }
    )*};
}

/// The methods that UDP and Unix datagram sockets share.
macro_rules! datagram {
    ($name:ident, $address:ty) => {
        impl $name {
            /// Sends a datagram to the connected peer, and gives its length.
            ///
            /// # Errors
            ///
            /// The kernel's, as when there is no peer or the datagram is too long.
            pub async fn send(&self, datagram: &[u8]) -> std::io::Result<usize> {
                let flags = rustix::net::SendFlags::NOSIGNAL;
                self.io.write_with(|socket| Ok(rustix::net::send(socket, datagram, flags)?)).await
            }

            /// Receives a datagram and gives its length. What does not fit in `buf` is lost.
            ///
            /// # Errors
            ///
            /// The kernel's, which may be about an earlier send.
            pub async fn recv(&self, buf: &mut [u8]) -> std::io::Result<usize> {
                self.io.read_with(|socket| socket.recv(buf)).await
            }

            /// [`recv`](Self::recv) that also tells the sender.
            ///
            /// # Errors
            ///
            /// The kernel's, which may be about an earlier send.
            pub async fn recv_from(&self, buf: &mut [u8]) -> std::io::Result<(usize, $address)> {
                self.io.read_with(|socket| socket.recv_from(buf)).await
            }

            /// [`send`](Self::send) that never waits.
            ///
            /// # Errors
            ///
            /// [`WouldBlock`](std::io::ErrorKind::WouldBlock) if it would have to wait, and the
            /// kernel's.
            pub fn try_send(&self, datagram: &[u8]) -> std::io::Result<usize> {
                Ok(rustix::net::send(self, datagram, rustix::net::SendFlags::NOSIGNAL)?)
            }

            /// [`recv`](Self::recv) that never waits.
            ///
            /// # Errors
            ///
            /// [`WouldBlock`](std::io::ErrorKind::WouldBlock) if it would have to wait, and the
            /// kernel's.
            pub fn try_recv(&self, buf: &mut [u8]) -> std::io::Result<usize> {
                self.io.get_ref().recv(buf)
            }

            /// [`recv_from`](Self::recv_from) that never waits.
            ///
            /// # Errors
            ///
            /// [`WouldBlock`](std::io::ErrorKind::WouldBlock) if it would have to wait, and the
            /// kernel's.
            pub fn try_recv_from(&self, buf: &mut [u8]) -> std::io::Result<(usize, $address)> {
                self.io.get_ref().recv_from(buf)
            }
        }
    };
}

/// The methods of every socket that carries data.
macro_rules! endpoint {
    ($name:ident, $address:ty) => {
        impl $name {
            $crate::net::socket::delegate! {
                /// The address of this end.
                local_addr() -> $address;
                /// The address of the connected peer.
                peer_addr() -> $address;
            }

            /// Waits for data as a read does, and copies it to `buf` without taking it.
            ///
            /// # Errors
            ///
            /// Those of a read.
            pub async fn peek(&self, buf: &mut [u8]) -> std::io::Result<usize> {
                use rustix::net::{RecvFlags, recv};
                self.io.read_with(|socket| Ok(recv(socket, &mut *buf, RecvFlags::PEEK)?.0)).await
            }

            /// Waits until a read would not block: there is data, an end of stream or an error.
            ///
            /// # Errors
            ///
            /// If this thread's loop cannot watch the socket.
            pub async fn readable(&self) -> std::io::Result<()> {
                self.io.readable().await
            }

            /// Waits until a write would not block.
            ///
            /// # Errors
            ///
            /// If this thread's loop cannot watch the socket.
            pub async fn writable(&self) -> std::io::Result<()> {
                self.io.writable().await
            }
        }
    };
}

pub(super) use {datagram, delegate, endpoint, socket};
