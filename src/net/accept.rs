//! Listening and accepting, for TCP and Unix listeners alike.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use futures_core::Stream;
use rustix::io::Errno;
use rustix::net::SocketAddrAny;
use rustix::net::addr::SocketAddrArg;

use super::datagram::try_receive;
use super::socket::FLAGS;
use crate::event::Events;
use crate::io::retry::RetryTimer;
use crate::io::{Async, check_ready};
use crate::sync::lock;
use crate::time;

const PAUSE: Duration = Duration::from_millis(50);
const OF_ONE_CONNECTION: [Errno; 9] = [
    Errno::CONNABORTED,
    Errno::HOSTDOWN,
    Errno::HOSTUNREACH,
    Errno::NETDOWN,
    Errno::NETUNREACH,
    Errno::NONET,
    Errno::NOPROTOOPT,
    Errno::OPNOTSUPP,
    Errno::PROTO,
];
/// The default backlog. An error that outlasts it is the listener's, as `EOPNOTSUPP` can be.
const MOST_SKIPPED: usize = 4096;

type Accepted = (OwnedFd, Option<SocketAddrAny>);

pub(super) fn listen(socket: OwnedFd, address: &impl SocketAddrArg) -> io::Result<OwnedFd> {
    rustix::net::bind(&socket, address)?;
    // The kernel lowers the backlog to `net.core.somaxconn`.
    rustix::net::listen(&socket, i32::MAX)?;
    Ok(socket)
}

/// Spaces the attempts to accept while they fail. The connection stays queued and the listener
/// ready, so a caller that logs and retries would spin.
#[derive(Default)]
pub(super) struct Pacer {
    /// A time rather than a duration, so that dropping and renewing the future cannot prolong it.
    resume_at: Mutex<Option<Instant>>,
    timer: RetryTimer,
}

impl Pacer {
    pub(super) fn poll_accept(
        &self,
        cx: &mut Context<'_>,
        listener: &Async<impl AsFd>,
    ) -> Poll<io::Result<Accepted>> {
        if let Some(left) = self.pause_left() {
            self.timer.wake_after(cx.waker(), |_| left);
            return Poll::Pending;
        }
        let accepted = ready!(listener.poll_read_with(cx, |_| {
            // A Unix listener that has been shut down would have us wait for ever.
            try_receive(listener, |it| accept(it.as_fd()), || Err(Errno::INVAL.into()))
        }));
        if accepted.is_err() {
            *lock(&self.resume_at) = Some(time::now() + PAUSE);
        }
        Poll::Ready(accepted)
    }

    fn pause_left(&self) -> Option<Duration> {
        let mut resume_at = lock(&self.resume_at);
        let left = (*resume_at)?.saturating_duration_since(time::now());
        resume_at.take_if(|_| left.is_zero()).is_none().then_some(left)
    }
}

/// The ways to accept, for a listener that has `poll_accept`.
macro_rules! listener {
    ($name:ident, $stream:ty) => {
        impl $name {
            /// The connections that [`accept`](Self::accept) gives, as a stream that never ends.
            /// It goes on after an error.
            ///
            /// # Cancel safety
            ///
            /// Dropping the stream, or a future of its next item, loses no connection.
            pub fn incoming(
                &self,
            ) -> impl futures_core::Stream<Item = std::io::Result<$stream>> + Send + Sync + Unpin
            {
                $crate::net::accept::Incoming(self, |it, cx| it.poll_accept(cx).map_ok(|it| it.0))
            }

            /// [`incoming`](Self::incoming) that owns the listener.
            ///
            /// # Cancel safety
            ///
            /// Dropping a future of its next item loses no connection.
            pub fn into_incoming(
                self,
            ) -> impl futures_core::Stream<Item = std::io::Result<$stream>> + Send + Sync + Unpin
            {
                $crate::net::accept::Incoming(self, |it, cx| it.poll_accept(cx).map_ok(|it| it.0))
            }
        }
    };
}

pub(super) use listener;

pub(super) struct Incoming<L, S>(
    pub(super) L,
    pub(super) fn(&L, &mut Context<'_>) -> Poll<io::Result<S>>,
);

impl<L, S> Stream for Incoming<L, S> {
    type Item = io::Result<S>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.1(&self.0, cx).map(Some)
    }
}

fn accept(listener: BorrowedFd<'_>) -> io::Result<Accepted> {
    match skip_failed_connections(|| rustix::net::acceptfrom_with(listener, FLAGS)) {
        // The kernel says this before it checks whether anyone is there to accept.
        Err(errno @ (Errno::MFILE | Errno::NFILE)) => match check_ready(listener, Events::IN) {
            Err(idle) if idle.kind() == io::ErrorKind::WouldBlock => Err(idle),
            _ => Err(errno.into()),
        },
        result => Ok(result?),
    }
}

/// Passes over the connections that failed while they were queued. See accept(2).
fn skip_failed_connections<T>(
    mut accept: impl FnMut() -> rustix::io::Result<T>,
) -> rustix::io::Result<T> {
    for _ in 0..MOST_SKIPPED {
        match accept() {
            Err(errno) if OF_ONE_CONNECTION.contains(&errno) => {}
            result => return result,
        }
    }
    accept()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_error_of_one_connection_is_not_the_listener_s() {
        let errors = [Errno::CONNABORTED, Errno::PROTO, Errno::HOSTUNREACH, Errno::NETDOWN];
        let mut queue = errors.map(Err).into_iter().chain([Ok(7), Err(Errno::NOMEM), Ok(8)]);
        assert_eq!(skip_failed_connections(|| queue.next().unwrap()), Ok(7));
        assert_eq!(skip_failed_connections(|| queue.next().unwrap()), Err(Errno::NOMEM));
    }
}
