//! The handler, its installation, and how it shares a signal with tokio's.
//!
//! tokio installs its handler once and for good, and has it call the one that it found. So with the
//! feature `tokio`, ours calls tokio's when it takes that one's place. Each may then call the
//! other. To keep a delivery from going round for ever, or being recorded twice, it carries a
//! [`Mark`] from the first of our handlers that sees it.
//!
//! There is a copy of our handler for each handler that it calls, and that never changes. With one
//! copy and a variable, tokio's would call itself through ours once its own was restored.

use std::sync::OnceLock;
use std::{io, mem, ptr};

use libc::{c_int, c_void, siginfo_t};

use super::{record, siginfo};
use crate::error::Doing;
use crate::sys::checked;
use crate::sys::signal::{Signal, SignalInfo, disposition, set_blocked};

type Function = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

struct Handler {
    function: Function,
    /// The earlier handler that this one calls. The first copy never has one.
    next: OnceLock<Function>,
}

/// A static, because the handlers read it, and two mentions of a function may give two addresses.
static HANDLERS: [Handler; 4] =
    [Handler::new::<0>(), Handler::new::<1>(), Handler::new::<2>(), Handler::new::<3>()];

impl Handler {
    const fn new<const COPY: usize>() -> Self {
        Self { function: handle::<COPY>, next: OnceLock::new() }
    }

    /// The copy that calls `next`, unless all are taken by others.
    fn calling(next: Function) -> Option<&'static Self> {
        HANDLERS[1..].iter().find(|it| *it.next.get_or_init(|| next) as usize == next as usize)
    }
}

/// Says that a delivery is recorded, and in its low bits which copies have passed it on. It travels
/// in `si_errno`, which Linux does not use for the signals that can have a listener.
#[derive(Clone, Copy)]
struct Mark(c_int);

impl Mark {
    const RECORDED: Self = Self(0x5de7_0000);

    fn of(info: &siginfo_t) -> Option<Self> {
        let is_marked = cfg!(feature = "tokio") && info.si_errno & !0xff == Self::RECORDED.0;
        is_marked.then_some(Self(info.si_errno))
    }

    /// Gives `None` if this copy has passed the delivery on before.
    fn passing(self, copy: usize) -> Option<Self> {
        (self.0 & 1 << copy == 0).then_some(Self(self.0 | 1 << copy))
    }
}

extern "C" fn handle<const COPY: usize>(number: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: with `SA_SIGINFO` the kernel passes a `siginfo_t` that outlives the handler. Only a
    // library that chains to us without one passes null.
    if let Some(info) = unsafe { info.as_ref() } {
        record_and_pass_on(COPY, number, *info, context);
    }
}

fn record_and_pass_on(copy: usize, number: c_int, mut info: siginfo_t, context: *mut c_void) {
    let errno = io::Error::last_os_error().raw_os_error().unwrap_or(0);
    let mark = Mark::of(&info).unwrap_or_else(|| {
        siginfo::convert(&info).inspect(record);
        Mark::RECORDED
    });
    if let (Some(next), Some(mark)) = (HANDLERS[copy].next.get(), mark.passing(copy)) {
        info.si_errno = mark.0;
        next(number, &raw mut info, context);
    }
    // SAFETY: `__errno_location` has no preconditions.
    let location = unsafe { libc::__errno_location() };
    // SAFETY: that is this thread's `errno`, which the interrupted code may be about to read.
    unsafe { location.write(errno) };
}

/// Lets tokio's handler see a delivery that was read from a signalfd and is recorded.
///
/// A signalfd also takes a signal that is not blocked, if it is read before the thread that the
/// kernel chose gets to run. tokio would miss that one.
pub(crate) fn share_with_tokio(info: &SignalInfo) -> io::Result<()> {
    let signal = info.signal();
    if !cfg!(feature = "tokio") || !Disposition::of(signal)?.may_reach_tokio() {
        return Ok(());
    }
    let again = siginfo::sent_as(info, Mark::RECORDED.0);
    let (process, thread) = (std::process::id(), rustix::thread::gettid().as_raw_pid());
    let (call, number) = (libc::SYS_rt_tgsigqueueinfo, signal.number());
    // SAFETY: the kernel reads one `siginfo_t`, which outlives the call.
    checked(unsafe { libc::syscall(call, process, thread, number, &raw const again) })
        .doing("raise it again with rt_tgsigqueueinfo")?;
    // Left pending, it would come back through the signalfd.
    if set_blocked(signal, false)? {
        set_blocked(signal, true)?;
    }
    Ok(())
}

/// What the process does on a signal.
#[derive(Clone, Copy)]
pub(crate) struct Disposition {
    signal: Signal,
    action: libc::sigaction,
}

impl Disposition {
    pub(crate) fn of(signal: Signal) -> io::Result<Self> {
        disposition(signal).map(|action| Self { signal, action })
    }

    pub(crate) fn is_default(&self) -> bool {
        self.action.sa_sigaction == libc::SIG_DFL
    }

    pub(crate) fn is_ignored(&self) -> bool {
        self.action.sa_sigaction == libc::SIG_IGN
    }

    pub(crate) fn is_recording(&self) -> bool {
        self.our_handler().is_some()
    }

    fn our_handler(&self) -> Option<&'static Handler> {
        HANDLERS.iter().find(|handler| handler.function as usize == self.action.sa_sigaction)
    }

    /// The handler, if it may be tokio's. Nothing tells that for sure, so this goes by its flags.
    fn tokios_handler(&self) -> Option<Function> {
        const FLAGS: c_int = libc::SA_SIGINFO | libc::SA_RESTART;
        const TELLING: c_int = FLAGS | libc::SA_ONSTACK | libc::SA_RESETHAND | libc::SA_NODEFER;
        let is_foreign = !self.is_default() && !self.is_ignored() && !self.is_recording();
        let is_like_tokios = is_foreign && self.action.sa_flags & TELLING == FLAGS;
        (cfg!(feature = "tokio") && is_like_tokios).then(|| {
            // SAFETY: with `SA_SIGINFO`, a handler is a function of this type.
            unsafe { mem::transmute::<usize, Function>(self.action.sa_sigaction) }
        })
    }

    fn may_reach_tokio(&self) -> bool {
        self.tokios_handler().is_some()
            || self.our_handler().is_some_and(|handler| handler.next.get().is_some())
    }

    /// The disposition that records the signal, to take the place of this one.
    fn recording(&self) -> Self {
        let handler = self.tokios_handler().and_then(Handler::calling).unwrap_or(&HANDLERS[0]);
        // SAFETY: all zeros is a valid `sigaction`: integers, a set and an absent function.
        let mut action: libc::sigaction = unsafe { mem::zeroed() };
        action.sa_sigaction = handler.function as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
        // A program that has the kernel reap its children must not find zombies because of us.
        if self.is_ignored() || self.action.sa_flags & libc::SA_NOCLDWAIT != 0 {
            action.sa_flags |= libc::SA_NOCLDWAIT;
        }
        // Nested handlers would record signals that arrive together in reverse.
        // SAFETY: the set is initialised and ours alone.
        unsafe { libc::sigfillset(&raw mut action.sa_mask) };
        Self { action, ..*self }
    }

    /// Puts our handler in the place of this disposition, and gives the one that it replaced.
    pub(crate) fn start_recording(&self) -> io::Result<Self> {
        let replaced = self.recording().install()?;
        // Another thread may have installed a handler since this one was read. If that is tokio's,
        // it will not do so again.
        if replaced.action.sa_sigaction != self.action.sa_sigaction {
            replaced.recording().install()?;
        }
        Ok(replaced)
    }

    /// Puts this disposition back, unless someone has replaced our handler: theirs stays.
    pub(crate) fn restore(&self) -> io::Result<()> {
        if Self::of(self.signal).is_ok_and(|now| !now.is_recording()) {
            return Ok(());
        }
        // Another thread may have replaced it just now.
        let replaced = self.install()?;
        if replaced.is_recording() { Ok(()) } else { replaced.install().map(drop) }
    }

    /// Gives the disposition that it replaced.
    fn install(&self) -> io::Result<Self> {
        let (signal, mut replaced) = (self.signal.number(), *self);
        // SAFETY: the action is one that the process had before, or else runs `handle`, which is
        // safe to run at any point. Both pointers outlive the call.
        checked(unsafe {
            libc::sigaction(signal, ptr::from_ref(&self.action), &mut replaced.action)
        })?;
        Ok(replaced)
    }
}
