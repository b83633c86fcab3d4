//! The sockets, signals, children and files that a sequence acts on, and a view of its timerfds.

use std::ffi::{CString, c_int};
use std::io::{Read, Write};
use std::mem::zeroed;
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

use crate::trace::{Armed, Cause};

pub const SOCKETS: usize = 5;
pub const CHILDREN: usize = 2;
pub const FILES: usize = 2;
/// Ordinary signals, which merge, and a real-time one, which queues.
pub const SIGNALS: [c_int; 4] = [libc::SIGUSR1, libc::SIGUSR2, libc::SIGURG, 40];

/// A rate-limit window that ends only in [`Cause::Outlast`].
pub const SHORT_WINDOW: Duration = Duration::from_millis(10);
/// A rate-limit window that never ends.
pub const LONG_WINDOW: Duration = Duration::from_secs(900);
/// Every deadline is in the distant past or at least this far ahead.
pub const FUTURE: Duration = Duration::from_secs(3600);

/// Runs before `main`, so that no thread of the harness can take one of the signals.
#[used]
#[unsafe(link_section = ".init_array")]
static BLOCK_SIGNALS: extern "C" fn() = {
    extern "C" fn block() {
        c!(libc::sigprocmask(libc::SIG_BLOCK, &signals(), null_mut()));
    }
    block
};

fn signals() -> libc::sigset_t {
    let mut set = c!(zeroed());
    for signal in SIGNALS.into_iter().chain([libc::SIGCHLD]) {
        c!(libc::sigaddset(&mut set, signal));
    }
    set
}

pub fn now(clock: c_int) -> Duration {
    let clock = match clock {
        libc::CLOCK_REALTIME_ALARM => libc::CLOCK_REALTIME,
        libc::CLOCK_BOOTTIME_ALARM => libc::CLOCK_BOOTTIME,
        other => other,
    };
    let mut time = c!(zeroed());
    assert_eq!(c!(libc::clock_gettime(clock, &mut time)), 0);
    duration(time)
}

fn duration(time: libc::timespec) -> Duration {
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub struct Kernel {
    /// The watched end and its peer.
    sockets: Vec<(UnixStream, UnixStream)>,
    crowd: Vec<UnixStream>,
    pub children: Vec<libc::pid_t>,
    files: Vec<NamedTempFile>,
    last_outlast: Instant,
    stalled: bool,
}

impl Kernel {
    pub fn new(children: bool, files: bool) -> Self {
        // Forked first, so that they hold none of the loop's descriptors open.
        let children = (0..CHILDREN).filter(|_| children).map(|_| idle_child());
        let files = (0..FILES).filter(|_| files);
        Self {
            children: children.collect(),
            crowd: Vec::new(),
            sockets: (0..SOCKETS).map(|_| socket_pair()).collect(),
            files: files.map(|_| NamedTempFile::new().unwrap()).collect(),
            last_outlast: Instant::now(),
            stalled: false,
        }
    }

    /// One past the last socket is a bad descriptor.
    pub fn socket(&self, index: usize) -> RawFd {
        self.sockets.get(index).map_or(-1, |s| s.0.as_raw_fd())
    }

    /// Enough writable descriptors to make a backlog.
    pub fn crowd(&mut self) -> Vec<RawFd> {
        self.crowd = (0..24).map(|_| self.sockets[0].1.try_clone().unwrap()).collect();
        self.crowd.iter().map(AsRawFd::as_raw_fd).collect()
    }

    pub fn path(&self, file: usize) -> CString {
        CString::new(self.files[file].path().as_os_str().as_bytes()).unwrap()
    }

    /// Whether a short window may have ended by itself.
    pub fn stalled(&self) -> bool {
        self.stalled || self.last_outlast.elapsed() >= SHORT_WINDOW
    }

    /// The effect is complete when this returns.
    pub fn cause(&mut self, cause: Cause) {
        match cause {
            // These two fail on a socket that is hung up or empty, which is as good.
            Cause::Send(socket) => drop(self.sockets[socket].1.write(b"x")),
            Cause::Drain(socket) => drop(self.sockets[socket].0.read(&mut [0; 512])),
            Cause::HangUp(socket) => self.sockets[socket].1.shutdown(Shutdown::Both).unwrap(),
            Cause::Raise(signal) => assert_eq!(c!(libc::raise(signal)), 0),
            Cause::Kill(child) => kill(self.children[child], libc::WNOWAIT),
            Cause::Touch(file) => self.files[file].write_all(b"x").unwrap(),
            Cause::Outlast => {
                self.stalled = self.stalled();
                std::thread::sleep(SHORT_WINDOW + Duration::from_micros(10));
                self.last_outlast = Instant::now();
            }
        }
    }
}

impl Drop for Kernel {
    fn drop(&mut self) {
        self.children.iter().for_each(|&pid| kill(pid, 0));
        let at_once = c!(zeroed());
        while c!(libc::sigtimedwait(&signals(), null_mut(), &at_once)) > 0 {}
    }
}

fn socket_pair() -> (UnixStream, UnixStream) {
    let pair = UnixStream::pair().unwrap();
    pair.0.set_nonblocking(true).unwrap();
    pair
}

fn idle_child() -> libc::pid_t {
    let pid = c!(libc::fork());
    assert!(pid >= 0, "cannot fork");
    if pid == 0 {
        c!(libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL));
        loop {
            c!(libc::pause());
        }
    }
    pid
}

/// Kills a child and waits for its death, unless the loop has reaped it.
fn kill(pid: libc::pid_t, flags: c_int) {
    let wait = |flags| {
        let mut info = c!(zeroed());
        c!(libc::waitid(libc::P_PID, pid as _, &mut info, libc::WEXITED | flags))
    };
    if wait(libc::WNOHANG | libc::WNOWAIT) == 0 {
        c!(libc::kill(pid, libc::SIGKILL));
        assert_eq!(wait(flags), 0);
    }
}

pub fn readable(fd: RawFd, patience: Duration) -> bool {
    let mut poll = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
    c!(libc::poll(&mut poll, 1, patience.as_millis() as c_int)) == 1
}

pub fn open_descriptors() -> usize {
    std::fs::read_dir("/proc/self/fd").unwrap().count()
}

/// The timerfds that `epoll` watches and that are set for the future.
pub fn armed_timers(epoll: RawFd) -> Vec<(c_int, Armed)> {
    let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{epoll}")).unwrap();
    let watched =
        info.lines().filter_map(|line| line.strip_prefix("tfd:")?.split_whitespace().next());
    let mut timers: Vec<_> = watched.filter_map(|fd| armed(fd.parse().unwrap())).collect();
    timers.sort_by_key(|(clock, _)| *clock);
    timers
}

fn armed(fd: RawFd) -> Option<(c_int, Armed)> {
    let time_left = || {
        let mut setting = c!(zeroed());
        (c!(libc::timerfd_gettime(fd, &mut setting)) == 0).then(|| duration(setting.it_value))
    };
    let left = time_left().filter(|&left| left > LONG_WINDOW / 2)?;
    let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{fd}")).unwrap();
    let clock = info.lines().find_map(|line| line.strip_prefix("clockid:"));
    let clock = clock.unwrap().trim().parse().unwrap();
    if left <= LONG_WINDOW {
        return Some((clock, Armed::WindowEnd));
    }
    // The narrowest of a few readings tells one microsecond from the next.
    let readings = (0..4).map(|_| {
        let (before, left, after) = (now(clock), time_left().unwrap(), now(clock));
        (before + left).as_nanos()..=(after + left).as_nanos()
    });
    let narrowest = readings.min_by_key(|range| range.end() - range.start())?;
    Some((clock, Armed::At(narrowest)))
}
