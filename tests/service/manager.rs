//! The service manager's end of the notification socket, and its way of starting a service.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{ErrorKind, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Output;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use tempfile::TempDir;

pub const PING: &str = "WATCHDOG=1";
const FILLER: &str = "FILLER=1";
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Manager {
    pub socket: UnixDatagram,
    /// The value of `NOTIFY_SOCKET`.
    pub address: OsString,
    _folder: TempDir,
}

impl Manager {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("notify");
        Self { socket: UnixDatagram::bind(&path).unwrap(), address: path.into(), _folder: folder }
    }

    pub fn with_abstract_name() -> Self {
        // The folder's name is this test's alone.
        let folder = tempfile::tempdir().unwrap();
        let name = folder.path().to_str().unwrap();
        let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name).unwrap());
        Self { socket: socket.unwrap(), address: format!("@{name}").into(), _folder: folder }
    }

    /// Makes this the manager of the calling process, which must have only this test.
    pub fn in_charge(self) -> Self {
        set_variable("NOTIFY_SOCKET", &self.address);
        self
    }

    /// Leaves no room in the socket. The methods that receive skip what this sends.
    pub fn fill(&self) {
        // A sender's own buffer may run out first, so go on until a new one is refused.
        let sends = || {
            let sender = UnixDatagram::unbound().unwrap();
            sender.set_nonblocking(true).unwrap();
            sender.connect_addr(&self.socket.local_addr().unwrap()).unwrap();
            let sent = sender.send(FILLER.as_bytes());
            sent.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::WouldBlock)).is_ok()
        };
        while sends() {}
    }

    pub fn receive_within(&self, timeout: Duration) -> Option<(String, Vec<OwnedFd>)> {
        let timeout = Timespec::try_from(timeout).unwrap();
        let wait = || poll(&mut [PollFd::new(&self.socket, PollFlags::IN)], Some(&timeout));
        if rustix::io::retry_on_intr(wait).unwrap() == 0 {
            return None;
        }
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(253))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut text = vec![0; 65536];
        let buffers = &mut [IoSliceMut::new(&mut text)];
        let received = recvmsg(&self.socket, buffers, &mut control, RecvFlags::CMSG_CLOEXEC);
        text.truncate(received.unwrap().bytes);
        let fds = control.drain().flat_map(|message| match message {
            RecvAncillaryMessage::ScmRights(fds) => fds,
            _ => panic!("only descriptors can come with a notification"),
        });
        match String::from_utf8(text).unwrap() {
            text if text == FILLER => self.receive_within(timeout.try_into().unwrap()),
            text => Some((text, fds.collect())),
        }
    }

    #[track_caller]
    pub fn next_with_fds(&self) -> (String, Vec<OwnedFd>) {
        self.receive_within(PATIENCE).expect("a notification")
    }

    #[track_caller]
    pub fn next(&self) -> String {
        self.next_with_fds().0
    }

    /// What has arrived so far.
    pub fn drain(&self) -> Vec<String> {
        std::iter::from_fn(|| Some(self.receive_within(Duration::ZERO)?.0)).collect()
    }

    /// What arrives before `last`.
    #[track_caller]
    pub fn until(&self, last: &str) -> Vec<String> {
        std::iter::repeat_with(|| self.next()).take_while(|text| text != last).collect()
    }
}

/// Compare these with `==`: a failed `assert_eq!` would print the whole of it.
pub fn environment() -> BTreeMap<OsString, OsString> {
    std::env::vars_os().collect()
}

/// For a test that has the process to itself.
pub fn set_variable(name: &str, value: impl AsRef<OsStr>) {
    // SAFETY: the only other thread is the harness's, which waits.
    unsafe { std::env::set_var(name, value) };
}

/// For a test that has the process to itself.
pub fn remove_variable(name: &str) {
    // SAFETY: the only other thread is the harness's, which waits.
    unsafe { std::env::remove_var(name) };
}

/// As `support::isolated`, and out of reach of any manager that runs the tests themselves.
#[track_caller]
pub fn unmanaged(body: impl FnOnce()) {
    crate::support::isolated(|| {
        let names = "NOTIFY_SOCKET WATCHDOG_USEC WATCHDOG_PID LISTEN_PID LISTEN_FDS LISTEN_FDNAMES";
        names.split(' ').chain(["LISTEN_PIDFDID"]).for_each(remove_variable);
        body();
    });
}

#[track_caller]
pub fn assert_success(output: Output) {
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{}:\n{stderr}", output.status);
}
