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
                let io = Async::make_nonblocking(socket, $crate::io::Origin::AdoptedSocket)?;
                Ok(Self { io, $($field: Default::default()),* })
            }

            #[allow(dead_code, reason = "a TCP stream is always a connection")]
            #[track_caller]
            fn from_new(fd: std::os::fd::OwnedFd) -> std::io::Result<Self> {
                let io = Async::with_origin(fd.into(), $crate::io::Origin::NewSocket)?;
                Ok(Self { io, $($field: Default::default()),* })
            }

            /// Waits until one of `interest` holds, and gives those that do, with any error or
            /// hang-up. [`PRI`](crate::event::Events::PRI) is urgent data, and
            /// [`RDHUP`](crate::event::Events::RDHUP) a peer that will send no more.
            ///
            /// # Errors
            ///
            /// Those of [`Async::ready`].
            ///
            /// # Cancel safety
            ///
            /// Dropping the future loses nothing.
            pub async fn ready(
                &self,
                interest: $crate::event::Events,
            ) -> std::io::Result<$crate::event::Events> {
                self.io.ready(interest).await
            }

            /// Makes a call that this type lacks. It tries `read` on std's socket until that stops
            /// failing with [`WouldBlock`](std::io::ErrorKind::WouldBlock), and waits in between for
            /// something to arrive.
            ///
            /// # Errors
            ///
            /// Those of `read`, and if this thread's loop cannot watch the socket.
            ///
            /// # Cancel safety
            ///
            /// The future ends as soon as `read` has succeeded, so dropping it loses nothing.
            pub async fn read_with<R>(
                &self,
                read: impl FnMut(&$std) -> std::io::Result<R>,
            ) -> std::io::Result<R> {
                self.io.registration.expose();
                self.io.read_with(read).await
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
                self.io.registration.expose();
                std::os::fd::AsFd::as_fd(&self.io)
            }
        }

        impl std::os::fd::AsRawFd for $name {
            fn as_raw_fd(&self) -> std::os::fd::RawFd {
                std::os::fd::AsFd::as_fd(self).as_raw_fd()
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

/// The methods of every socket that carries data.
macro_rules! endpoint {
    ($name:ident($std:ty), $address:ty) => {
        impl $name {
            $crate::net::socket::delegate! {
                /// The address of this end.
                local_addr() -> $address;
                /// The address of the connected peer.
                peer_addr() -> $address;
            }

            /// Waits until a read would not block: there is data, an end of stream or an error.
            ///
            /// # Errors
            ///
            /// If this thread's loop cannot watch the socket.
            ///
            /// # Cancel safety
            ///
            /// Dropping the future loses nothing.
            pub async fn readable(&self) -> std::io::Result<()> {
                self.io.readable().await
            }

            /// Waits until a write would not block.
            ///
            /// # Errors
            ///
            /// If this thread's loop cannot watch the socket.
            ///
            /// # Cancel safety
            ///
            /// Dropping the future loses nothing.
            pub async fn writable(&self) -> std::io::Result<()> {
                self.io.writable().await
            }

            /// [`read_with`](Self::read_with) for a write, which waits for room.
            ///
            /// # Errors
            ///
            /// Those of `write`, and if this thread's loop cannot watch the socket.
            ///
            /// # Cancel safety
            ///
            /// The future ends as soon as `write` has succeeded, so dropping it loses nothing.
            pub async fn write_with<R>(
                &self,
                write: impl FnMut(&$std) -> std::io::Result<R>,
            ) -> std::io::Result<R> {
                self.io.registration.expose();
                self.io.write_with(write).await
            }
        }
    };
}

/// `shutdown`, for the sockets whose std type has it.
macro_rules! shutdown {
    ($name:ident) => {
        impl $name {
            /// Shuts down reading, writing or both. Tasks that wait to do so go on.
            ///
            /// # Errors
            ///
            /// The kernel's.
            pub fn shutdown(&self, how: std::net::Shutdown) -> std::io::Result<()> {
                self.io
                    .get_ref()
                    .shutdown(how)
                    .inspect(|()| self.io.registration.note_shutdown(how))
            }
        }
    };
}

pub(super) use {delegate, endpoint, shutdown, socket};
