//! The ways in which a sandbox may refuse pidfds.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, EINVAL, ENOSYS, EPERM};

use crate::support::{self, fail_system_call, filter_instruction, single_threaded};

pub fn refuse_pidfds() {
    fail_system_call(libc::SYS_pidfd_open, ENOSYS);
}

/// As Linux 5.3, which has pidfds but cannot wait on them.
fn refuse_waiting_on_pidfds() {
    let low_half = if cfg!(target_endian = "big") { 4 } else { 0 };
    let first_argument = std::mem::offset_of!(libc::seccomp_data, args) as u32 + low_half;
    let mut filter = [
        support::LOAD_CALL_NUMBER,
        filter_instruction(BPF_JMP | BPF_JEQ | BPF_K, libc::SYS_waitid as u32, 3),
        filter_instruction(BPF_LD | BPF_W | BPF_ABS, first_argument, 0),
        filter_instruction(BPF_JMP | BPF_JEQ | BPF_K, libc::P_PIDFD, 1),
        filter_instruction(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | EINVAL as u32, 0),
        filter_instruction(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    support::install_filter(&mut filter, 0).unwrap();
}

/// Runs `body` in a process of its own with no sandbox, and in each that leaves it `waitid`.
#[track_caller]
pub fn in_sandboxes_with_waitid(body: impl Fn()) {
    let sandboxes: [fn(); 5] = [
        || (),
        refuse_pidfds,
        || fail_system_call(libc::SYS_pidfd_open, EPERM),
        || fail_system_call(libc::SYS_pidfd_send_signal, EPERM),
        refuse_waiting_on_pidfds,
    ];
    sandboxes.into_iter().for_each(|enter| in_sandbox(enter, &body));
}

/// The same, and in those that refuse `waitid` altogether.
#[track_caller]
pub fn in_each_sandbox(body: impl Fn()) {
    in_sandboxes_with_waitid(&body);
    let refuse_waitid = || fail_system_call(libc::SYS_waitid, EPERM);
    in_sandbox(refuse_waitid, &body);
    in_sandbox(refuse_waitid, || {
        refuse_pidfds();
        body();
    });
}

#[track_caller]
fn in_sandbox(enter: impl FnOnce(), body: impl FnOnce()) {
    single_threaded(|| {
        enter();
        body();
    });
}
