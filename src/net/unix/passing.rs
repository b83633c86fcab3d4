//! Sending descriptors, on both kinds of Unix socket.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};

use crate::io::Async;
use crate::sys::ancillary::MAX_FDS;

pub(super) async fn send_with_fds(
    io: &Async<impl AsFd>,
    bytes: &[u8],
    fds: &[BorrowedFd<'_>],
) -> io::Result<usize> {
    if fds.len() > MAX_FDS {
        let message =
            format!("cannot send {} descriptors at once: the most is {MAX_FDS}", fds.len());
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    poll_fn(|cx| io.poll_write_with(cx, |socket| send(socket.as_fd(), bytes, fds))).await
}

fn send(socket: BorrowedFd<'_>, bytes: &[u8], fds: &[BorrowedFd<'_>]) -> io::Result<usize> {
    let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_FDS))];
    let mut control = SendAncillaryBuffer::new(&mut room);
    assert!(
        fds.is_empty() || control.push(SendAncillaryMessage::ScmRights(fds)),
        "they were counted"
    );
    Ok(rustix::net::sendmsg(socket, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL)?)
}
