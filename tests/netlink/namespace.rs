//! A network namespace for one test, and `ip` to change it with.

use std::io::{self, Write};
use std::process::{Command, Output, Stdio};

use rustix::process::{getegid, geteuid};

use crate::support::{single_threaded, skip};

/// Runs `body` in a process of its own, whose only interface is a loopback that is down.
#[track_caller]
pub fn in_namespace(body: impl FnOnce()) {
    single_threaded(|| match enter() {
        Ok(()) => body(),
        Err(error) => skip(&format!("cannot make a network namespace: {error}")),
    });
}

/// As [`in_namespace`], where `ip` can make veth pairs.
#[track_caller]
pub fn with_ip(body: impl FnOnce()) {
    in_namespace(|| match try_ip(b"link add probe type veth\nlink del probe") {
        Ok(output) if output.status.success() => body(),
        Ok(output) => skip(&format!("no veth: {}", String::from_utf8_lossy(&output.stderr))),
        Err(error) => skip(&format!("cannot run ip, from iproute2: {error}")),
    });
}

fn enter() -> io::Result<()> {
    // SAFETY: new namespaces leave the process's memory and descriptors as they are.
    let unshare = |flags| match unsafe { libc::unshare(flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    };
    if unshare(libc::CLONE_NEWNET).is_ok() {
        return Ok(());
    }
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    unshare(libc::CLONE_NEWUSER | libc::CLONE_NEWNET)?;
    // Only root's programs keep their capabilities.
    std::fs::write("/proc/self/setgroups", "deny")?;
    std::fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    std::fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}

fn try_ip(commands: &[u8]) -> io::Result<Output> {
    let mut script = tempfile::tempfile()?;
    script.write_all(commands)?;
    io::Seek::rewind(&mut script)?;
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let mut ip = Command::new("ip");
    ip.env("PATH", path).args(["-o", "-batch", "-"]).stdin(Stdio::from(script)).output()
}

/// Runs one command of `ip -o` for each line, and gives what they print.
#[track_caller]
pub fn ip(commands: impl AsRef<[u8]>) -> String {
    let output = try_ip(commands.as_ref()).unwrap();
    assert!(output.status.success(), "ip: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

#[track_caller]
pub fn ip_for_each(count: usize, command: impl Fn(usize) -> String) {
    ip((0..count).map(|number| command(number) + "\n").collect::<String>());
}

/// Adds `a0` and `b0`, `a1` and `b1`, and so on.
#[track_caller]
pub fn add_pairs(count: usize) {
    ip_for_each(count, |n| format!("link add a{n} type veth peer name b{n}"));
}

/// Changes the loopback's MTU so many times, counting up from 2,000.
#[track_caller]
pub fn change_mtu(times: usize) {
    ip_for_each(times, |n| format!("link set lo mtu {}", 2000 + n));
}
