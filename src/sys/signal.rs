//! Signal numbers, sets, masks and signalfd.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::{fmt, io, mem, ptr};

use rustix::io::Errno;

use super::checked;

/// A signal, real-time signals included.
///
/// ```
/// use sdev::signal::Signal;
///
/// assert_eq!(Signal::try_from(15), Ok(Signal::TERM));
/// assert_eq!(Signal::realtime(2)?.to_string(), "RTMIN+2");
/// # std::io::Result::Ok(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Signal(u8);

macro_rules! named_signals {
    ($($name:ident = $number:ident),*) => {
        impl Signal {
            $(
                #[doc = concat!("`", stringify!($number), "`")]
                pub const $name: Self = Self(libc::$number as u8);
            )*

            fn name(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some(stringify!($name)),)*
                    _ => None,
                }
            }
        }
    };
}

named_signals! {
    HUP = SIGHUP, INT = SIGINT, QUIT = SIGQUIT, ILL = SIGILL, TRAP = SIGTRAP, ABRT = SIGABRT,
    BUS = SIGBUS, FPE = SIGFPE, KILL = SIGKILL, USR1 = SIGUSR1, SEGV = SIGSEGV, USR2 = SIGUSR2,
    PIPE = SIGPIPE, ALRM = SIGALRM, TERM = SIGTERM, STKFLT = SIGSTKFLT, CHLD = SIGCHLD,
    CONT = SIGCONT, STOP = SIGSTOP, TSTP = SIGTSTP, TTIN = SIGTTIN, TTOU = SIGTTOU, URG = SIGURG,
    XCPU = SIGXCPU, XFSZ = SIGXFSZ, VTALRM = SIGVTALRM, PROF = SIGPROF, WINCH = SIGWINCH,
    IO = SIGIO, PWR = SIGPWR, SYS = SIGSYS
}

impl Signal {
    /// The real-time signal `SIGRTMIN + offset`.
    ///
    /// # Errors
    ///
    /// If that lies beyond `SIGRTMAX`.
    pub fn realtime(offset: u8) -> Result<Self, InvalidSignal> {
        Self::try_from(libc::SIGRTMIN() + i32::from(offset))
    }

    /// The signal's number.
    pub const fn number(self) -> i32 {
        self.0 as i32
    }
}

impl TryFrom<i32> for Signal {
    type Error = InvalidSignal;

    fn try_from(number: i32) -> Result<Self, InvalidSignal> {
        match number {
            1..=64 => Ok(Self(number as u8)),
            _ => Err(InvalidSignal(number)),
        }
    }
}

impl From<Signal> for i32 {
    fn from(signal: Signal) -> Self {
        signal.number()
    }
}

/// The name without "SIG": `TERM`, `RTMIN+2`.
impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.name(), self.number() - libc::SIGRTMIN()) {
            (Some(name), _) => f.write_str(name),
            (None, offset @ 0..) => write!(f, "RTMIN+{offset}"),
            (None, _) => write!(f, "{}", self.0),
        }
    }
}

impl fmt::Debug for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A number that is not a signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InvalidSignal(i32);

impl fmt::Display for InvalidSignal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is not a signal number: those run from 1 to 64", self.0)
    }
}

impl std::error::Error for InvalidSignal {}

impl From<InvalidSignal> for io::Error {
    fn from(error: InvalidSignal) -> Self {
        Self::new(io::ErrorKind::InvalidInput, error)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SignalSet(u64);

impl SignalSet {
    pub(crate) fn insert(&mut self, signal: Signal) {
        self.0 |= 1 << (signal.0 - 1);
    }

    pub(crate) fn contains(self, signal: Signal) -> bool {
        self.0 & 1 << (signal.0 - 1) != 0
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = Signal> {
        (1..=64).map(Signal).filter(move |&signal| self.contains(signal))
    }

    /// Fails for the signals that the C library keeps for itself.
    fn to_libc(self) -> io::Result<libc::sigset_t> {
        // SAFETY: a `sigset_t` is an array of integers, and all zeros is the empty set.
        let mut set = unsafe { mem::zeroed() };
        for signal in self.iter() {
            // SAFETY: `set` is initialised and ours alone.
            checked(unsafe { libc::sigaddset(&raw mut set, signal.number()) })?;
        }
        Ok(set)
    }
}

impl FromIterator<Signal> for SignalSet {
    fn from_iter<I: IntoIterator<Item = Signal>>(signals: I) -> Self {
        let mut set = Self::default();
        signals.into_iter().for_each(|signal| set.insert(signal));
        set
    }
}

/// Changes this thread's mask by `change`, and tells whether `signal` was blocked before.
fn change_mask(how: libc::c_int, change: SignalSet, signal: Signal) -> io::Result<bool> {
    let change = change.to_libc()?;
    let mut before = change;
    // SAFETY: both sets are initialised and outlive the call.
    match unsafe { libc::pthread_sigmask(how, &raw const change, &raw mut before) } {
        // SAFETY: `before` is initialised.
        0 => Ok(unsafe { libc::sigismember(&raw const before, signal.number()) } == 1),
        errno => Err(io::Error::from_raw_os_error(errno)),
    }
}

pub(crate) fn is_blocked(signal: Signal) -> io::Result<bool> {
    change_mask(libc::SIG_BLOCK, SignalSet::default(), signal)
}

/// Blocks or unblocks a signal in this thread, and tells whether it was blocked before.
pub(crate) fn set_blocked(signal: Signal, blocked: bool) -> io::Result<bool> {
    let how = if blocked { libc::SIG_BLOCK } else { libc::SIG_UNBLOCK };
    change_mask(how, SignalSet::from_iter([signal]), signal)
}

/// A thread's whole signal mask.
#[derive(Clone, Copy)]
pub(crate) struct Mask(libc::sigset_t);

impl Mask {
    pub(crate) fn all() -> Self {
        // SAFETY: a `sigset_t` is an array of integers.
        let mut set = unsafe { mem::zeroed() };
        // SAFETY: the pointer is to a live set.
        unsafe { libc::sigfillset(&mut set) };
        Self(set)
    }

    pub(crate) fn current() -> Self {
        Self::replace(None)
    }

    /// Makes this the thread's mask.
    pub(crate) fn set(&self) {
        // SAFETY: the set is live, and the old one is optional. Only an unknown `how` can fail.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, ptr::null_mut()) };
    }

    /// Runs `code` with this as the thread's mask.
    pub(crate) fn during<T>(self, code: impl FnOnce() -> T) -> T {
        struct Restore(Mask);
        impl Drop for Restore {
            fn drop(&mut self) {
                self.0.set();
            }
        }
        let _restore = Restore(Self::replace(Some(&self)));
        code()
    }

    fn replace(new: Option<&Self>) -> Self {
        let (new, mut old) = (new.map_or(ptr::null(), |new| &raw const new.0), Self::all());
        // SAFETY: `new` is null or a live set, and `old` is one. Only an unknown `how` can fail.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, new, &mut old.0) };
        old
    }
}

pub(crate) fn disposition(signal: Signal) -> io::Result<libc::sigaction> {
    // SAFETY: all zeros is a valid `sigaction`: integers, a set and an absent function.
    let mut action = unsafe { mem::zeroed() };
    // SAFETY: no new action is given, and `action` outlives the call.
    checked(unsafe { libc::sigaction(signal.number(), ptr::null(), &raw mut action) })?;
    Ok(action)
}

/// One delivery of a signal: which, from whom and with what value.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub struct SignalInfo(pub(crate) [u8; 128]);

macro_rules! field {
    ($info:expr, $type:ty, $field:ident) => {{
        let bytes = &$info.0[mem::offset_of!(libc::signalfd_siginfo, $field)..];
        <$type>::from_ne_bytes(std::array::from_fn(|at| bytes[at]))
    }};
}

impl SignalInfo {
    /// The signal that was delivered.
    pub fn signal(&self) -> Signal {
        Signal(field!(self, u32, ssi_signo) as u8)
    }

    /// Why it was sent (`si_code`), such as `SI_USER` or `SI_QUEUE`.
    pub fn code(&self) -> i32 {
        field!(self, i32, ssi_code)
    }

    /// The process that sent it, or for `CHLD` the child. Zero if it came from the kernel.
    pub fn pid(&self) -> u32 {
        field!(self, u32, ssi_pid)
    }

    /// The real user id of the sender.
    pub fn uid(&self) -> u32 {
        field!(self, u32, ssi_uid)
    }

    /// The integer that was sent with `sigqueue`.
    pub fn value(&self) -> i32 {
        field!(self, i32, ssi_int)
    }

    /// Every field, as the kernel's `struct signalfd_siginfo`. The bytes are aligned for it.
    pub fn as_bytes(&self) -> &[u8; 128] {
        &self.0
    }
}

impl fmt::Debug for SignalInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SignalInfo")
            .field("signal", &self.signal())
            .field("code", &self.code())
            .field("pid", &self.pid())
            .field("uid", &self.uid())
            .field("value", &self.value())
            .finish()
    }
}

/// A non-blocking signalfd.
#[derive(Debug)]
pub(crate) struct SignalFd(OwnedFd);

impl SignalFd {
    pub(crate) fn new(signals: SignalSet) -> io::Result<Self> {
        let fd = Self::call(-1, signals)?;
        // SAFETY: the kernel has just made this descriptor, and nobody else has it.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(fd) }))
    }

    pub(crate) fn set_signals(&self, signals: SignalSet) -> io::Result<()> {
        Self::call(self.0.as_raw_fd(), signals).map(drop)
    }

    fn call(fd: libc::c_int, signals: SignalSet) -> io::Result<libc::c_int> {
        let set = signals.to_libc()?;
        let flags = libc::SFD_NONBLOCK | libc::SFD_CLOEXEC;
        // SAFETY: `set` outlives the call, and `fd` is -1 or a signalfd of ours.
        checked(unsafe { libc::signalfd(fd, &raw const set, flags) })
    }

    /// Takes one waiting signal.
    pub(crate) fn read(&self) -> io::Result<Option<SignalInfo>> {
        let mut info = SignalInfo([0; 128]);
        match rustix::io::retry_on_intr(|| rustix::io::read(&self.0, &mut info.0)) {
            Ok(_) => Ok(Some(info)),
            Err(Errno::AGAIN) => Ok(None),
            Err(errno) => Err(errno.into()),
        }
    }
}

impl AsFd for SignalFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
