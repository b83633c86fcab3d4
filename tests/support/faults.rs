//! Makes the kernel refuse things. Use these only in a test that has the process to itself.

use std::io;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Restores the earlier limit on descriptors when dropped.
#[must_use = "the limit is lifted when this is dropped"]
pub struct DescriptorLimit(Rlimit);

impl Drop for DescriptorLimit {
    fn drop(&mut self) {
        setrlimit(Resource::Nofile, self.0).unwrap();
    }
}

/// Sets `RLIMIT_NOFILE` so that exactly `spare` more descriptors can be opened.
pub fn spare_descriptors(spare: usize) -> DescriptorLimit {
    // SAFETY: `F_GETFD` only looks, and accepts any number.
    let is_free = |&number: &i32| unsafe { libc::fcntl(number, libc::F_GETFD) } < 0;
    let first_refused = (0..i32::MAX).filter(is_free).nth(spare).unwrap();
    let earlier = getrlimit(Resource::Nofile);
    let current = Some(first_refused as u64);
    setrlimit(Resource::Nofile, Rlimit { current, ..earlier }).unwrap();
    DescriptorLimit(earlier)
}

/// Makes a system call (`libc::SYS_*`) fail with `errno` from now on, in the calling thread and in
/// the threads and processes that it starts.
pub fn fail_system_call(number: libc::c_long, errno: i32) {
    if [libc::SYS_clone, libc::SYS_rt_sigprocmask].contains(&number) {
        super::skip_leak_check();
    }
    let mut filter = [
        LOAD_CALL_NUMBER,
        filter_instruction(BPF_JMP | BPF_JEQ | BPF_K, number as u32, 1),
        filter_instruction(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        filter_instruction(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    install_filter(&mut filter, 0).expect("seccomp");
}

pub const LOAD_CALL_NUMBER: libc::sock_filter = filter_instruction(
    BPF_LD | BPF_W | BPF_ABS,
    std::mem::offset_of!(libc::seccomp_data, nr) as u32,
    0,
);

pub const fn filter_instruction(code: u32, k: u32, skip_if_false: u8) -> libc::sock_filter {
    libc::sock_filter { code: code as u16, jt: 0, jf: skip_if_false, k }
}

/// Gives the calling thread a seccomp filter, and returns what the kernel does for `flags`.
pub fn install_filter(filter: &mut [libc::sock_filter], flags: libc::c_ulong) -> io::Result<i32> {
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true)?;
    let mode = libc::SECCOMP_SET_MODE_FILTER;
    // SAFETY: `program` and the filter that it points to outlive the call.
    let result = unsafe { libc::syscall(libc::SYS_seccomp, mode, flags, &raw const program) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}
