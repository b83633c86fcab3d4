//! The exit status that a pidfd keeps after its process is reaped, from Linux 6.15 on.

use std::os::fd::BorrowedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

/// The first version of the kernel's `struct pidfd_info`.
#[repr(C)]
#[derive(Default)]
struct PidfdInfo {
    mask: u64,
    cgroup: u64,
    ids: [u32; 11],
    exit_code: i32,
}

const PIDFD_GET_INFO: Opcode = opcode::read_write::<PidfdInfo>(0xff, 11);
const PIDFD_INFO_EXIT: u64 = 1 << 3;

pub(crate) enum ExitRecord {
    Kept(ExitStatus),
    /// The process is still being reaped. The pidfd has another edge when that is done.
    NotYet,
    Lost,
}

pub(crate) fn exit_record(pidfd: BorrowedFd<'_>) -> ExitRecord {
    // The kernel refuses a request that races with the reaping, but not the one after it.
    match query(pidfd).or_else(|_| query(pidfd)) {
        Ok(info) if info.mask & PIDFD_INFO_EXIT == 0 => ExitRecord::NotYet,
        Ok(info) => ExitRecord::Kept(ExitStatus::from_raw(info.exit_code)),
        Err(_) => ExitRecord::Lost,
    }
}

fn query(pidfd: BorrowedFd<'_>) -> rustix::io::Result<PidfdInfo> {
    let mut info = PidfdInfo { mask: PIDFD_INFO_EXIT, ..PidfdInfo::default() };
    // SAFETY: this request reads and writes a `PidfdInfo`, whose size is part of its number.
    let request = unsafe { Updater::<PIDFD_GET_INFO, PidfdInfo>::new(&mut info) };
    // SAFETY: the request changes nothing but `info`.
    unsafe { ioctl(pidfd, request) }?;
    Ok(info)
}
