//! Fails the n-th system call of a thread, whichever that is. See seccomp_unotify(2).

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicI64};
use std::time::{Duration, Instant};
use std::{fmt, io, mem, thread};

use libc::{BPF_JEQ, BPF_JMP, BPF_K, BPF_RET, c_long};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::support::{self, filter_instruction};

/// What the allocator, locks and the start of a thread need, and what cannot fail.
const SPARED: &[c_long] = &[
    libc::SYS_brk,
    libc::SYS_clock_gettime,
    libc::SYS_close,
    libc::SYS_exit,
    libc::SYS_exit_group,
    libc::SYS_futex,
    libc::SYS_getpid,
    libc::SYS_getrandom,
    libc::SYS_gettid,
    libc::SYS_madvise,
    libc::SYS_mmap,
    libc::SYS_mprotect,
    libc::SYS_mremap,
    libc::SYS_munmap,
    libc::SYS_prctl,
    libc::SYS_prlimit64,
    libc::SYS_rseq,
    libc::SYS_rt_sigprocmask,
    libc::SYS_rt_sigreturn,
    libc::SYS_sched_getaffinity,
    libc::SYS_sched_yield,
    libc::SYS_set_robust_list,
    libc::SYS_sigaltstack,
    libc::SYS_tgkill,
];
const HANG: Duration = Duration::from_secs(30);
const NONE: i64 = -1;

// Atomics, since a signal handler's calls can come while any lock is held.
static ARMED: AtomicBool = AtomicBool::new(false);
static IS_FORKING: AtomicBool = AtomicBool::new(false);
static POSITION: AtomicI64 = AtomicI64::new(0);
static ERRNO: AtomicI32 = AtomicI32::new(0);
static LASTING: AtomicBool = AtomicBool::new(false);
static CALLS: AtomicI64 = AtomicI64::new(0);
static STRUCK: AtomicI64 = AtomicI64::new(NONE);

#[derive(Clone, Copy)]
pub struct Fault {
    /// How many calls succeed first.
    pub position: i64,
    pub errno: i32,
    /// Whether later calls of the same kind fail too.
    pub lasting: bool,
}

impl Fault {
    pub fn current() -> Self {
        let (position, errno) = (POSITION.load(SeqCst), ERRNO.load(SeqCst));
        Self { position, errno, lasting: LASTING.load(SeqCst) }
    }

    pub fn during<T>(self, body: impl FnOnce() -> T) -> T {
        POSITION.store(self.position, SeqCst);
        ERRNO.store(self.errno, SeqCst);
        LASTING.store(self.lasting, SeqCst);
        CALLS.store(0, SeqCst);
        STRUCK.store(NONE, SeqCst);
        with_armed(true, body)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { position, errno, lasting } = self;
        write!(f, "errno {errno} after {position} calls, in {:?}, lasting: {lasting}", struck())
    }
}

/// The number of the system call that the latest fault has failed.
pub fn struck() -> Option<c_long> {
    Some(STRUCK.load(SeqCst)).filter(|&number| number != NONE)
}

/// Runs the test's own calls, which are neither counted nor failed.
pub fn spared<T>(body: impl FnOnce() -> T) -> T {
    with_armed(false, body)
}

/// Runs a `spawn` for which std has to `fork`.
pub fn forking<T>(spawn: impl FnOnce() -> T) -> T {
    IS_FORKING.store(true, SeqCst);
    let _restore = support::on_drop(|| IS_FORKING.store(false, SeqCst));
    spawn()
}

fn with_armed<T>(armed: bool, body: impl FnOnce() -> T) -> T {
    let earlier = ARMED.swap(armed, SeqCst);
    let _restore = support::on_drop(|| ARMED.store(earlier, SeqCst));
    body()
}

/// Runs `body` on a thread whose calls can be failed, as can those of the threads that it starts.
/// Needs the process to itself.
pub fn supervise(body: impl FnOnce() + Send + 'static) {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        ARMED.store(false, SeqCst);
        eprintln!("with {}:", Fault::current());
        report(panic);
    }));
    let (sender, listener) = std::sync::mpsc::channel();
    let subject = thread::spawn(move || {
        let listener = install_filter();
        let installed = listener.is_ok();
        sender.send(listener).unwrap();
        installed.then(body);
    });
    let listener = match listener.recv().unwrap() {
        Ok(listener) => listener,
        Err(error) => return support::skip(&format!("seccomp cannot notify: {error}")),
    };
    let mut last_call = Instant::now();
    while !subject.is_finished() {
        let mut fds = [PollFd::new(&listener, PollFlags::IN)];
        let _ = poll(&mut fds, Some(&Timespec { tv_sec: 0, tv_nsec: 20_000_000 }));
        if fds[0].revents().contains(PollFlags::IN) {
            answer(&listener);
            last_call = Instant::now();
        }
        assert!(last_call.elapsed() < HANG, "the loop hangs");
    }
    drop(listener);
    subject.join().unwrap();
}

fn install_filter() -> io::Result<OwnedFd> {
    let mut filter = vec![support::LOAD_CALL_NUMBER];
    for &number in SPARED {
        filter.push(filter_instruction(BPF_JMP | BPF_JEQ | BPF_K, number as u32, 1));
        filter.push(filter_instruction(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0));
    }
    filter.push(filter_instruction(BPF_RET | BPF_K, libc::SECCOMP_RET_USER_NOTIF, 0));
    let fd = support::install_filter(&mut filter, libc::SECCOMP_FILTER_FLAG_NEW_LISTENER)?;
    // SAFETY: the kernel has just made this descriptor.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Either request fails if a signal has interrupted the call, which then comes again.
fn answer(listener: &OwnedFd) {
    // SAFETY: it holds only integers.
    let mut call: libc::seccomp_notif = unsafe { mem::zeroed() };
    // SAFETY: the request writes a `seccomp_notif`.
    if unsafe { libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &mut call) } < 0 {
        return;
    }
    let (error, flags) = match is_to_fail(&call) {
        true => (-ERRNO.load(SeqCst), 0),
        false => (0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32),
    };
    let mut answer = libc::seccomp_notif_resp { id: call.id, val: 0, error, flags };
    // SAFETY: the request reads a `seccomp_notif_resp`.
    unsafe { libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &mut answer) };
}

fn is_to_fail(call: &libc::seccomp_notif) -> bool {
    let number = c_long::from(call.data.nr);
    // A debug build of std asks this before it closes a descriptor.
    let is_assertion = number == libc::SYS_fcntl && call.data.args[1] == libc::F_GETFD as u64;
    // After a `fork`, std reads from a socket whether the `exec` has failed, and panics if it cannot.
    let is_exec_report = number == libc::SYS_recvfrom && IS_FORKING.load(SeqCst);
    // SAFETY: signal 0 only asks whether the thread belongs to this process, and not to a child.
    let is_ours =
        || unsafe { libc::syscall(libc::SYS_tgkill, std::process::id(), call.pid, 0) } == 0;
    if !ARMED.load(SeqCst) || is_assertion || is_exec_report || !is_ours() {
        return false;
    }
    if CALLS.fetch_add(1, SeqCst) == POSITION.load(SeqCst) {
        STRUCK.store(number, SeqCst);
        return true;
    }
    LASTING.load(SeqCst) && struck() == Some(number)
}
