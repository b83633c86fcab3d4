//! Finding the file that reports pressure, and subscribing to it.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{FileType, Mode, OFlags};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SendFlags, SocketAddrUnix, SocketFlags, SocketType};

use crate::event::Events;
use crate::event::clock::micros_up;
use crate::sys::secure_env;
use crate::wheel::NEVER;

/// What a service can be short of.
///
/// ```
/// use sdev::event::{Loop, Resource};
///
/// if let Ok(source) = Loop::new().unwrap().add_pressure(Resource::Io, |_| Ok(())) {
///     assert_eq!(source.resource(), Resource::Io);
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Resource {
    /// Memory.
    Memory,
    /// Processor time.
    Cpu,
    /// Disk bandwidth.
    Io,
}

impl Resource {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Memory => "memory",
            Self::Cpu => "cpu",
            Self::Io => "io",
        }
    }
}

/// Which stalls count as pressure.
///
/// ```
/// use sdev::event::{Loop, Resource, Stall};
///
/// if let Ok(source) = Loop::new().unwrap().add_pressure(Resource::Memory, |_| Ok(())) {
///     // This fails if the service manager has chosen already.
///     _ = source.set_stall(Stall::Full);
/// }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Stall {
    /// Times when at least one process is held up.
    #[default]
    Some,
    /// Times when all of them are.
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Trigger {
    stall: Stall,
    threshold: u64,
    window: u64,
}

#[derive(Debug)]
enum Request {
    /// Nothing has been written, and the program may still choose.
    Open(Trigger),
    /// The service manager chose these bytes, and nothing has been written.
    Fixed(Vec<u8>),
    /// What is left to write.
    Begun(Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Channel {
    Kernel,
    Socket,
    Pipe,
}

#[derive(Debug)]
pub(crate) struct Subscription {
    fd: OwnedFd,
    channel: Channel,
    request: Request,
}

impl Subscription {
    pub(crate) fn open(resource: Resource) -> io::Result<Self> {
        let variable = |suffix| format!("{}_PRESSURE_{suffix}", resource.name().to_uppercase());
        let Some(path) = secure_env(&variable("WATCH")) else {
            let (fd, channel) = open_default(resource)?;
            let trigger = Trigger { stall: Stall::Some, threshold: 200_000, window: 2_000_000 };
            return Ok(Self { fd, channel, request: Request::Open(trigger) });
        };
        if path.is_empty() || path == "/dev/null" {
            return Err(Errno::HOSTDOWN.into());
        }
        if !is_absolute_and_normal(path.as_bytes()) {
            return Err(Errno::BADMSG.into());
        }
        let encoded = secure_env(&variable("WRITE")).unwrap_or_default();
        let request = decode_base64(encoded.as_bytes()).ok_or(Errno::INVAL)?;
        let (fd, channel) = open_channel(Path::new(&path))?;
        Ok(Self { fd, channel, request: Request::Fixed(request) })
    }

    pub(crate) fn set_stall(&mut self, stall: Stall) -> io::Result<bool> {
        self.change(|trigger| Trigger { stall, ..trigger })
    }

    pub(crate) fn set_period(&mut self, threshold: Duration, window: Duration) -> io::Result<bool> {
        let (threshold, window) = (micros_up(threshold), micros_up(window));
        if [threshold, window].iter().any(|time| matches!(*time, 0 | NEVER)) {
            return Err(Errno::RANGE.into());
        }
        if threshold > window {
            return Err(Errno::INVAL.into());
        }
        self.change(|trigger| Trigger { threshold, window, ..trigger })
    }

    fn change(&mut self, change: impl FnOnce(Trigger) -> Trigger) -> io::Result<bool> {
        let Request::Open(trigger) = &mut self.request else { return Err(Errno::BUSY.into()) };
        let before = std::mem::replace(trigger, change(*trigger));
        Ok(before != *trigger)
    }

    /// Writes as much of the request as fits.
    pub(crate) fn send(&mut self) -> io::Result<()> {
        let mut rest = match &mut self.request {
            Request::Open(Trigger { stall, threshold, window }) => {
                let stall = if *stall == Stall::Some { "some" } else { "full" };
                format!("{stall} {threshold} {window}\0").into_bytes()
            }
            Request::Fixed(bytes) | Request::Begun(bytes) => std::mem::take(bytes),
        };
        let written = match self.channel {
            _ if rest.is_empty() => Ok(0),
            Channel::Socket => rustix::net::send(&self.fd, &rest, SendFlags::NOSIGNAL),
            _ => rustix::io::write(&self.fd, &rest),
        };
        rest.drain(..written.unwrap_or(0));
        self.request = Request::Begun(rest);
        match written {
            Ok(_) | Err(Errno::AGAIN | Errno::INTR) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }

    pub(crate) fn is_sent(&self) -> bool {
        matches!(&self.request, Request::Begun(rest) if rest.is_empty())
    }

    /// The readiness that stands for pressure.
    pub(crate) fn event(&self) -> Events {
        if self.channel == Channel::Kernel { Events::PRI } else { Events::IN }
    }

    /// What to watch for. The kernel's files must not be polled before they are written to.
    pub(super) fn interest(&self) -> Option<Events> {
        match (&self.request, self.channel) {
            (_, Channel::Kernel) => self.is_sent().then(|| Events::IN | Events::PRI | Events::EDGE),
            _ if self.is_sent() => Some(Events::IN),
            (Request::Begun(_), _) => Some(Events::IN | Events::OUT),
            _ => None,
        }
    }

    /// What a report on `interest` means for `acknowledge`. Empty if it is no event.
    ///
    /// A file of the kernel shows `PRI` only to the first who polls it, and that may be an outer
    /// epoll. But it is always readable, so each event still makes an edge. So does adding it to
    /// the epoll, and therefore the first report is no event by itself.
    pub(super) fn interpret(&self, events: Events, is_first_report: bool) -> Events {
        match self.channel {
            Channel::Kernel if is_first_report => events - Events::IN,
            Channel::Kernel => events | Events::PRI,
            _ => events - Events::OUT,
        }
    }

    /// Discards what came with an event. Fails with `EIO` if the other side has gone.
    pub(crate) fn acknowledge(&self, ready: Events) -> io::Result<()> {
        if !ready.intersects(Events::IN | Events::PRI) {
            return Err(Errno::IO.into());
        }
        match self.channel {
            // A removed control group reports an error together with an event, for ever.
            Channel::Kernel if ready.contains(Events::ERR) => Err(Errno::IO.into()),
            Channel::Kernel => Ok(()),
            _ => match rustix::io::read(&self.fd, &mut [0; 4096]) {
                Ok(0) => Err(Errno::IO.into()),
                Ok(_) | Err(Errno::AGAIN | Errno::INTR) => Ok(()),
                Err(errno) => Err(errno.into()),
            },
        }
    }
}

impl AsFd for Subscription {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// The file of the process's control group, or else the machine's.
fn open_default(resource: Resource) -> io::Result<(OwnedFd, Channel)> {
    use io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem};
    let machine = Path::new("/proc/pressure").join(resource.name());
    std::fs::read(&machine).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Errno::OPNOTSUPP.into(),
        _ => error,
    })?;
    let groups = unless_hidden(std::fs::read("/proc/self/cgroup"))?.unwrap_or_default();
    let own = groups.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"0::/"));
    let file = format!("{}.pressure", resource.name());
    let in_group = own.into_iter().flat_map(|own| {
        let own = std::ffi::OsStr::from_bytes(own);
        ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"]
            .map(|root| Path::new(root).join(own).join(&file))
    });
    for path in in_group {
        if unless_hidden(rustix::fs::stat(&path).map_err(io::Error::from))?.is_some() {
            match open_channel(&path) {
                Err(error) if matches!(error.kind(), ReadOnlyFilesystem | PermissionDenied) => {
                    break;
                }
                opened => return opened,
            }
        }
    }
    open_channel(&machine)
}

/// `None` if a sandbox hides the file. Any other failure, such as a lack of descriptors, is an error.
fn unless_hidden<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    use io::ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    match result {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory | PermissionDenied) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}

fn open_channel(path: &Path) -> io::Result<(OwnedFd, Channel)> {
    let inode = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let channel = match FileType::from_raw_mode(rustix::fs::fstat(&inode)?.st_mode) {
        FileType::Socket => {
            let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
            let fd =
                rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
            // A path too long for an address is still within reach through its descriptor.
            let short = || SocketAddrUnix::new(format!("/proc/self/fd/{}", inode.as_raw_fd()));
            rustix::net::connect(&fd, &SocketAddrUnix::new(path).or_else(|_| short())?)?;
            return Ok((fd, Channel::Socket));
        }
        FileType::Fifo | FileType::CharacterDevice => Channel::Pipe,
        FileType::RegularFile => match rustix::fs::fstatfs(&inode)?.f_type as u32 {
            magic if magic == libc::PROC_SUPER_MAGIC as u32 => Channel::Kernel,
            magic if magic == libc::CGROUP2_SUPER_MAGIC as u32 => Channel::Kernel,
            _ => return Err(Errno::NOTTY.into()),
        },
        FileType::Directory => return Err(Errno::ISDIR.into()),
        _ => return Err(Errno::BADF.into()),
    };
    let flags = OFlags::RDWR | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
    Ok((rustix::fs::open(path, flags, Mode::empty())?, channel))
}

fn is_absolute_and_normal(path: &[u8]) -> bool {
    let Some(relative) = path.strip_prefix(b"/") else { return false };
    let is_dots = |part: &[u8]| matches!(part, b"." | b"..");
    !path.windows(2).any(|pair| pair == b"//") && !relative.split(|&b| b == b'/').any(is_dots)
}

fn decode_base64(text: &[u8]) -> Option<Vec<u8>> {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let text: Vec<u8> = text.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect();
    let digits = text.strip_suffix(b"==").or(text.strip_suffix(b"=")).unwrap_or(&text);
    if !text.len().is_multiple_of(4) {
        return None;
    }
    let mut bytes = Vec::new();
    for group in digits.chunks(4) {
        let mut bits = 0u32;
        for (at, digit) in group.iter().enumerate() {
            bits |= (DIGITS.iter().position(|known| known == digit)? as u32) << (18 - 6 * at);
        }
        bytes.extend(&bits.to_be_bytes()[1..group.len()]);
    }
    Some(bytes)
}
