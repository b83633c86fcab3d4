//! A manager on the guest's own vsock loopback, and a service for it.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::process::Command;
use std::time::Duration;

use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};
use sdev::service;

pub async fn serve() -> io::Result<()> {
    service::status("starting")?;
    service::ready()?;
    service::notify_with_fds(&[("X_FIRST", "1"), ("X_SECOND", "2")], &[]).await?;
    sdev::time::sleep(Duration::from_secs(3)).await;
    service::stopping()
}

pub fn manage(scheme: &str) -> io::Result<()> {
    let kind = if scheme == "vsock-stream" { SocketType::STREAM } else { SocketType::SEQPACKET };
    let port = 10_000 + std::process::id();
    let listener = listen(kind, port)?;
    let mut service = Command::new("sdev-probe")
        .arg("vsock-service")
        .env("NOTIFY_SOCKET", format!("{scheme}:{}:{port}", libc::VMADDR_CID_LOCAL))
        .env("WATCHDOG_USEC", "1000000")
        .spawn()?;
    let mut messages = Vec::new();
    while messages.last().is_none_or(|last| last != "STOPPING=1") {
        let (connection, mut text) = (File::from(net::accept(&listener)?), [0; 4096]);
        let length = (&connection).read(&mut text)?;
        messages.push(String::from_utf8_lossy(&text[..length]).into_owned());
        assert_eq!((&connection).read(&mut text)?, 0, "each message has its own connection");
    }
    assert!(service.wait()?.success());
    // A ping waits for its connection without blocking, so the exit may overtake the last one.
    if let Some(overtaken) = messages.iter().rposition(String::is_empty) {
        assert_eq!(messages[overtaken + 1..], ["STOPPING=1"], "{messages:?}");
        messages.remove(overtaken);
    }
    let (pings, others): (Vec<_>, Vec<_>) = messages.iter().partition(|it| *it == "WATCHDOG=1");
    assert_eq!(others, ["STATUS=starting", "READY=1", "X_FIRST=1\nX_SECOND=2", "STOPPING=1"]);
    assert!(pings.len() >= 3, "{} pings in three periods", pings.len());
    Ok(())
}

fn listen(kind: SocketType, port: u32) -> io::Result<OwnedFd> {
    let socket = net::socket_with(AddressFamily::VSOCK, kind, SocketFlags::CLOEXEC, None)?;
    let address = libc::sockaddr_vm {
        svm_family: libc::AF_VSOCK as libc::sa_family_t,
        svm_reserved1: 0,
        svm_port: port,
        svm_cid: libc::VMADDR_CID_LOCAL,
        svm_zero: [0; 4],
    };
    let length = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the pointer and the length are those of `address`.
    if unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) } < 0 {
        return Err(io::Error::last_os_error());
    }
    net::listen(&socket, 16)?;
    sockopt::set_socket_timeout(&socket, sockopt::Timeout::Recv, Some(Duration::from_secs(30)))?;
    Ok(socket)
}
