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
use crate::task::inbox::lock;
use crate::time;

const PAUSE: Duration = Duration::from_millis(50);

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
    loop {
        match rustix::net::acceptfrom_with(listener, FLAGS) {
            // The peer gave up while it was queued.
            Err(Errno::CONNABORTED) => {}
            // The kernel says this before it looks whether anyone is there to accept.
            Err(errno @ (Errno::MFILE | Errno::NFILE)) => {
                return match check_ready(listener, PollFlags::IN) {
                    Err(idle) if idle.kind() == io::ErrorKind::WouldBlock => Err(idle),
                    _ => Err(errno.into()),
                };
            }
            result => return Ok(result?),
        }
    }
}
