//! Namespaces for a test that has the process to itself, and only one thread.

use std::ffi::CStr;
use std::{io, ptr};

use rustix::process::{getgid, getuid};

pub fn checked(result: libc::c_int) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Makes a namespace, inside a user namespace if that is what it takes.
pub fn unshare(kind: libc::c_int) -> io::Result<()> {
    // SAFETY: these flags leave memory and descriptors as they are.
    let unshare = |flags| checked(unsafe { libc::unshare(flags) });
    let (uid, gid) = (getuid().as_raw(), getgid().as_raw());
    unshare(kind).or_else(|_| {
        unshare(kind | libc::CLONE_NEWUSER)?;
        std::fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
        std::fs::write("/proc/self/setgroups", "deny")?;
        std::fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))
    })
}

pub fn mount(kind: &CStr, target: &CStr, flags: libc::c_ulong) -> io::Result<()> {
    let (kind, target) = (kind.as_ptr(), target.as_ptr());
    // SAFETY: the strings outlive the call, and there are no options.
    checked(unsafe { libc::mount(kind, target, kind, flags, ptr::null()) })
}

/// Covers directories with empty ones, for this process alone.
pub fn hide(directories: &[&CStr]) -> io::Result<()> {
    unshare(libc::CLONE_NEWNS)?;
    mount(c"none", c"/", libc::MS_REC | libc::MS_PRIVATE)?;
    directories.iter().try_for_each(|directory| mount(c"tmpfs", directory, 0))
}

/// Makes a directory and all mounts below it read-only, for this process alone.
pub fn make_read_only(directory: &CStr) -> io::Result<()> {
    hide(&[])?;
    let (path, flags) = (directory.as_ptr(), libc::MS_BIND | libc::MS_REC);
    // SAFETY: the string outlives the call, and there are no options.
    checked(unsafe { libc::mount(path, path, ptr::null(), flags, ptr::null()) })?;
    // What to set, what to clear, the propagation and a user namespace.
    let attributes = [libc::MOUNT_ATTR_RDONLY, 0, 0, 0];
    let (call, size) = (libc::SYS_mount_setattr, size_of_val(&attributes));
    // SAFETY: the string and the `size` bytes of attributes outlive the call.
    let result =
        unsafe { libc::syscall(call, libc::AT_FDCWD, path, libc::AT_RECURSIVE, &attributes, size) };
    checked(result as libc::c_int)
}
