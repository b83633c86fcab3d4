//! Receiving on a Unix socket with control messages. rustix's credentials cannot hold the process
//! id 0, which a sender in another PID namespace has.

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::{io, mem};

use libc::{c_int, cmsghdr};

use super::checked;

/// The kernel's `SCM_MAX_FD`.
pub(crate) const MAX_FDS: usize = 253;
/// Comes with each message if the program has set `SO_PASSPIDFD`.
const SCM_PIDFD: c_int = 4;
/// For the descriptors, and for whatever the kernel puts before them: credentials, a timestamp and
/// a security label.
const CONTROL_SIZE: usize = MAX_FDS * size_of::<c_int>() + 1036;

pub(crate) struct Message {
    pub(crate) len: usize,
    /// The `msg_flags` of recvmsg(2).
    pub(crate) flags: c_int,
    pub(crate) fds: Vec<OwnedFd>,
    pub(crate) credentials: Option<libc::ucred>,
    sender: [u8; size_of::<libc::sockaddr_un>()],
    sender_len: usize,
}

impl Message {
    /// The sender's `sun_path`, which is empty if it has no address.
    pub(crate) fn sender(&self) -> &[u8] {
        let end = self.sender_len.min(self.sender.len());
        self.sender.get(mem::offset_of!(libc::sockaddr_un, sun_path)..end).unwrap_or_default()
    }

    fn take_control(&mut self, mut control: &[u8]) {
        const HEADER: usize = size_of::<cmsghdr>();
        while control.len() >= HEADER {
            // SAFETY: there are enough bytes, and any content is valid for these integers.
            let header = unsafe { control.as_ptr().cast::<cmsghdr>().read_unaligned() };
            #[allow(clippy::unnecessary_cast, reason = "it is a u32 with musl")]
            let len = header.cmsg_len as usize;
            let Some(data) = control.get(HEADER..len) else { return };
            let numbers = data.as_chunks().0.iter().map(|&bytes| c_int::from_ne_bytes(bytes));
            // SAFETY: the kernel has just opened these for us, and each is adopted once.
            let fds =
                numbers.clone().filter(|&fd| fd >= 0).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) });
            match (header.cmsg_level, header.cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_RIGHTS) => self.fds.extend(fds),
                (libc::SOL_SOCKET, SCM_PIDFD) => fds.for_each(drop),
                (libc::SOL_SOCKET, libc::SCM_CREDENTIALS) => {
                    self.credentials = credentials(numbers)
                }
                _ => {}
            }
            control = control.get(len.next_multiple_of(size_of::<usize>())..).unwrap_or_default();
        }
    }
}

fn credentials(mut numbers: impl Iterator<Item = c_int>) -> Option<libc::ucred> {
    let pid = numbers.next()?;
    Some(libc::ucred { pid, uid: numbers.next()? as u32, gid: numbers.next()? as u32 })
}

/// The descriptors are close-on-exec from the call itself.
pub(crate) fn receive(socket: BorrowedFd<'_>, buf: &mut [u8]) -> io::Result<Message> {
    #[repr(align(8))]
    struct Control([u8; CONTROL_SIZE]);
    let (mut control, mut sender) =
        (Control([0; CONTROL_SIZE]), [0; size_of::<libc::sockaddr_un>()]);
    let mut data = libc::iovec { iov_base: buf.as_mut_ptr().cast(), iov_len: buf.len() };
    // SAFETY: it holds only integers and raw pointers, for which zero is valid.
    let mut header: libc::msghdr = unsafe { mem::zeroed() };
    (header.msg_name, header.msg_namelen) = (sender.as_mut_ptr().cast(), sender.len() as _);
    (header.msg_iov, header.msg_iovlen) = (&raw mut data, 1);
    (header.msg_control, header.msg_controllen) =
        (control.0.as_mut_ptr().cast(), CONTROL_SIZE as _);
    let fd = socket.as_raw_fd();
    // SAFETY: each pointer in `header` is to as many writable bytes as its length says.
    let len = checked(unsafe { libc::recvmsg(fd, &raw mut header, libc::MSG_CMSG_CLOEXEC) })?;
    let mut message = Message {
        len: len as usize,
        flags: header.msg_flags,
        fds: Vec::new(),
        credentials: None,
        sender,
        sender_len: header.msg_namelen as usize,
    };
    message.take_control(&control.0[..header.msg_controllen as _]);
    Ok(message)
}
