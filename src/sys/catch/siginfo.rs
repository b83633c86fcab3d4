//! Rewrites a handler's `siginfo_t` in the form that a signalfd gives, and back.

use std::{mem, ptr};

use libc::{c_int, c_long, clock_t, siginfo_t, signalfd_siginfo};

use crate::sys::signal::{Signal, SignalInfo};

/// The members of the union in `siginfo_t`, as sigaction(2) describes them.
#[repr(C)]
#[derive(Clone, Copy)]
union Members {
    sent: Sent,
    timer: Timer,
    child: Child,
    poll: Poll,
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Sent {
    pid: u32,
    uid: u32,
    value: Value,
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Timer {
    id: u32,
    overrun: u32,
    value: Value,
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Child {
    pid: u32,
    uid: u32,
    status: c_int,
    user_time: clock_t,
    system_time: clock_t,
}

#[repr(C)]
#[derive(Clone, Copy)]
struct Poll {
    band: c_long,
    fd: c_int,
}

/// A `sigval`: a pointer, whose first bytes are also an integer.
#[repr(C)]
#[derive(Clone, Copy)]
struct Value(usize);

impl Value {
    fn both(self) -> (i32, u64) {
        let [a, b, c, d, ..] = self.0.to_ne_bytes();
        (i32::from_ne_bytes([a, b, c, d]), self.0 as u64)
    }
}

#[repr(C)]
struct Layout {
    head: [c_int; 3],
    members: Members,
}

pub(super) fn convert(info: &siginfo_t) -> Option<SignalInfo> {
    let signal = Signal::try_from(info.si_signo).ok()?;
    // SAFETY: `Layout` is the start of a `siginfo_t`, all of whose bytes the kernel initialises.
    let members = unsafe { &*ptr::from_ref(info).cast::<Layout>() }.members;
    // SAFETY: a `signalfd_siginfo` holds only integers.
    let mut out: signalfd_siginfo = unsafe { mem::zeroed() };
    out.ssi_signo = info.si_signo.cast_unsigned();
    (out.ssi_errno, out.ssi_code) = (info.si_errno, info.si_code);

    let has_kernel_reason = (1..libc::SI_KERNEL).contains(&info.si_code);
    if info.si_code == libc::SI_TIMER {
        // SAFETY: every member holds only integers.
        let timer = unsafe { members.timer };
        (out.ssi_tid, out.ssi_overrun) = (timer.id, timer.overrun);
        (out.ssi_int, out.ssi_ptr) = timer.value.both();
    } else if has_kernel_reason && signal == Signal::CHLD {
        // SAFETY: every member holds only integers.
        let child = unsafe { members.child };
        (out.ssi_pid, out.ssi_uid, out.ssi_status) = (child.pid, child.uid, child.status);
        (out.ssi_utime, out.ssi_stime) = (child.user_time as u64, child.system_time as u64);
    } else if has_kernel_reason || info.si_code == libc::SI_SIGIO {
        // SAFETY: every member holds only integers.
        let poll = unsafe { members.poll };
        (out.ssi_band, out.ssi_fd) = (poll.band as u32, poll.fd);
    } else {
        // SAFETY: every member holds only integers.
        let sent = unsafe { members.sent };
        (out.ssi_pid, out.ssi_uid) = (sent.pid, sent.uid);
        if info.si_code < 0 {
            (out.ssi_int, out.ssi_ptr) = sent.value.both();
        }
    }
    // SAFETY: a `signalfd_siginfo` is 128 bytes of integers with no gaps between them.
    Some(SignalInfo(unsafe { mem::transmute::<signalfd_siginfo, [u8; 128]>(out) }))
}

/// A `siginfo_t` with the signal, the reason, the sender and the value of `info`.
pub(super) fn sent_as(info: &SignalInfo, errno: c_int) -> siginfo_t {
    // SAFETY: a `signalfd_siginfo` is 128 bytes of integers, so any bytes make one.
    let info = unsafe { mem::transmute::<[u8; 128], signalfd_siginfo>(info.0) };
    // SAFETY: a `siginfo_t` holds only integers.
    let mut out: siginfo_t = unsafe { mem::zeroed() };
    (out.si_signo, out.si_errno, out.si_code) =
        (info.ssi_signo.cast_signed(), errno, info.ssi_code);
    // SAFETY: `Layout` is the start of a `siginfo_t`, and `out` is not used while this is.
    let members = &mut unsafe { &mut *ptr::from_mut(&mut out).cast::<Layout>() }.members;
    members.sent =
        Sent { pid: info.ssi_pid, uid: info.ssi_uid, value: Value(info.ssi_ptr as usize) };
    if info.ssi_signo == libc::SIGCHLD as u32 && info.ssi_code > 0 {
        members.child.status = info.ssi_status;
    }
    out
}
