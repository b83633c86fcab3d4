//! Listening and accepting, for TCP and Unix listeners alike.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::SocketAddrAny;
use rustix::net::addr::SocketAddrArg;

use super::socket::FLAGS;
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
}

impl Pacer {
    pub(super) async fn accept(&self, listener: &Async<impl AsFd>) -> io::Result<Accepted> {
        let resume_at = *lock(&self.resume_at);
        if let Some(resume_at) = resume_at {
            time::sleep_until(resume_at).await;
        }
        let accepted = listener.read_with(|listener| accept(listener.as_fd())).await;
        if accepted.is_err() || resume_at.is_some() {
            *lock(&self.resume_at) = accepted.is_err().then(|| time::now() + PAUSE);
        }
        accepted
    }
}

fn accept(listener: BorrowedFd<'_>) -> io::Result<Accepted> {
    match skip_failed_connections(|| rustix::net::acceptfrom_with(listener, FLAGS)) {
        // The kernel says this before it looks whether anyone is there to accept.
        Err(errno @ (Errno::MFILE | Errno::NFILE)) => match check_ready(listener, PollFlags::IN) {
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
