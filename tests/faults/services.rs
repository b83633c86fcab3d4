//! The scenarios that involve what a service is given: its manager, streams and host names.

use std::cell::{Cell, OnceCell};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::{Path, PathBuf};
use std::pin::pin;

use futures::future::select;
use futures::{AsyncReadExt, AsyncWriteExt};
use libc::*;
use rustix::process::{PidfdFlags, getpid, pidfd_open};
use rustix::stdio::{dup2_stdin, dup2_stdout};
use sdev::io::{stdin, stdout};
use sdev::net::{TcpListener, lookup_host};
use sdev::pressure::{Monitor, Resource};
use sdev::runtime::{Builder, Outcome};
use sdev::service;
use sdev::time::sleep;

use crate::injector::{Fault, spared, struck};
use crate::namespaces::{hide, unshare};
use crate::steps::{MOMENT, check_error, run, temporary_directory, transfer, twice, woken};
use crate::support::{self, PressureSocket, on_drop, set_env};
use crate::sweep::sweep_in;

#[test]
fn back_pressure_and_barriers() {
    let calls = &[SYS_sendmsg, SYS_connect, SYS_fcntl, SYS_pipe2, SYS_read];
    sweep_in(|| Ok(()), awaited_notifications, calls);
}

#[test]
fn a_backlog_at_the_exit() {
    sweep_in(|| Ok(()), backlog_at_the_exit, &[SYS_ppoll, SYS_sendto]);
}

#[test]
fn descriptors_that_were_passed_to_another_process() {
    let prepare = || {
        let pidfd = pidfd_open(getpid(), PidfdFlags::empty())?;
        if rustix::fs::fstatfs(&pidfd)?.f_type != PIDFS_MAGIC {
            return Err(io::Error::other("pidfds have no ids before Linux 6.9"));
        }
        set_env("LISTEN_PID", Some(std::process::id().to_string()));
        set_env("LISTEN_PIDFDID", Some((rustix::fs::fstat(&pidfd)?.st_ino + 1).to_string()));
        set_env("LISTEN_FDS", None::<&str>);
        Ok(())
    };
    sweep_in(prepare, foreign_descriptors, &[SYS_pidfd_open, SYS_fstatfs, SYS_fstat]);
}

const PIDFS_MAGIC: rustix::fs::FsWord = 0x5049_4446;

/// In a sandbox the process id has to decide, but a shortage is no reason for that.
fn foreign_descriptors() -> io::Result<()> {
    let names = service::fd_names().inspect_err(|error| check_error(error, |_| false));
    let is_shortage = struck().is_some() && ![EPERM, ENOSYS].contains(&Fault::current().errno);
    assert_eq!(names.is_err(), is_shortage);
    assert!(spared(service::fd_names)?.is_empty());
    Ok(())
}

/// The manager reads nothing until the runtime has given up. The notification stays, or its loss
/// is told.
fn backlog_at_the_exit() -> io::Result<()> {
    let (directory, _removal) = temporary_directory();
    let (path, logs) = (directory.join("notify"), support::capture_logs());
    let manager = spared(|| UnixDatagram::bind(&path))?;
    spared(|| manager.set_nonblocking(true))?;
    set_env("NOTIFY_SOCKET", Some(&path));
    while spared(|| send_filler(&path)).is_ok() {}
    let builder = Builder::new().exit_deadline(2 * MOMENT);
    let outcome = builder.run(twice(&[], async || service::stopping()));
    let mut heard = Vec::new();
    let mut listen = || {
        let mut text = [0; 64];
        while let Ok(length) = manager.recv(&mut text) {
            heard.push(text[..length].to_vec());
        }
    };
    spared(|| {
        listen();
        run(async { service::status("over") }).unwrap();
        listen();
    });
    let Outcome::Returned(result) = outcome? else { panic!("the loop exited") };
    result?;
    assert_ne!(heard.iter().any(|it| it == b"STOPPING=1"), logs.contains("cannot send STOPPING"));
    Ok(())
}

/// The last two wait for room. Each arrives once and in order, or its loss is told.
pub fn notifications() -> io::Result<()> {
    let (directory, _removal) = temporary_directory();
    let (path, logs) = (directory.join("notify"), support::capture_logs());
    let manager = spared(|| UnixDatagram::bind(&path))?;
    spared(|| manager.set_nonblocking(true))?;
    set_env("NOTIFY_SOCKET", Some(&path));
    set_env("WATCHDOG_USEC", Some("600000000"));
    let (mut accepted, mut heard) = (Vec::new(), Vec::new());
    let mut listen = || {
        let mut text = [0; 64];
        while let Ok(length) = spared(|| manager.recv(&mut text)) {
            let field = str::from_utf8(&text[..length]).unwrap().split('=').next().unwrap();
            heard.extend((!matches!(field, "FILLER" | "WATCHDOG")).then(|| field.to_owned()));
        }
    };
    let result = run(async {
        twice(&[], async || service::status("starting")).await?;
        accepted.push("STATUS");
        while spared(|| send_filler(&path)).is_ok() {}
        let queued = async {
            twice(&[], async || service::store_fd("input", io::stdin())).await?;
            accepted.push("FDSTORE");
            twice(&[], async || service::ready()).await?;
            accepted.push("READY");
            io::Result::Ok(())
        };
        let queued = queued.await;
        listen();
        sleep(MOMENT).await;
        queued
    });
    listen();
    accepted.retain(|field| !logs.contains(&format!("cannot send {field}")));
    assert_eq!(heard, accepted);
    if Fault::current().errno == EINTR {
        assert!(!logs.contains("cannot send"), "an interruption has lost a notification");
    }
    result
}

/// The first waits for room, and the second for the manager's answer.
fn awaited_notifications() -> io::Result<()> {
    let (directory, _removal) = temporary_directory();
    let path = directory.join("notify");
    let manager = spared(|| UnixDatagram::bind(&path))?;
    spared(|| manager.set_nonblocking(true))?;
    set_env("NOTIFY_SOCKET", Some(&path));
    while spared(|| send_filler(&path)).is_ok() {}
    let stored = Cell::new(0);
    let listen = async {
        let mut text = [0; 64];
        loop {
            sleep(MOMENT).await;
            // Reading a message closes the descriptors that came with it.
            while let Ok(length) = spared(|| manager.recv(&mut text)) {
                stored.set(stored.get() + usize::from(&text[..length] == b"FDSTORE=1"));
            }
        }
    };
    let notify = async {
        let (input, fields) = (io::stdin(), [("FDSTORE", "1")]);
        twice(&[], async || service::notify_with_fds(&fields, &[input.as_fd()]).await).await?;
        twice(&[], async || service::barrier().await).await?;
        assert_eq!(stored.get(), 1);
        Ok(())
    };
    run(async { select(pin!(notify), pin!(listen)).await.factor_first().0 })
}

fn send_filler(path: &Path) -> io::Result<usize> {
    let sender = UnixDatagram::unbound()?;
    sender.set_nonblocking(true)?;
    sender.send_to(b"FILLER=1", path)
}

/// A descriptor can be taken only once, so each run needs two of its own.
const PASSED: i32 = 800;

pub fn pass_descriptors() -> io::Result<()> {
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let listener = rustix::io::fcntl_dupfd_cloexec(listener, 3 + PASSED)?;
    for number in 3..3 + PASSED {
        // SAFETY: nothing in this process uses a descriptor from 3 on.
        assert_eq!(unsafe { dup2(listener.as_raw_fd(), number) }, number);
    }
    let names: Vec<_> = (0..PASSED).map(|position| format!("fd{position}")).collect();
    set_env("LISTEN_PID", Some(std::process::id().to_string()));
    set_env("LISTEN_FDS", Some(PASSED.to_string()));
    set_env("LISTEN_FDNAMES", Some(names.join(":")));
    Ok(())
}

/// What is taken stays open, so that the count of descriptors still shows a leak.
pub fn activation() -> io::Result<()> {
    thread_local!(static NEXT: Cell<usize> = const { Cell::new(0) });
    run(async {
        let name = format!("fd{}", NEXT.get());
        let listener = twice(&[], async || service::take_named_fd::<TcpListener>(&name)).await?;
        std::mem::forget(listener.expect("the listener was passed").into_std());
        NEXT.set(NEXT.get() + 1);
        let any = twice(&[], async || service::take_fd::<OwnedFd>(NEXT.get())).await?;
        std::mem::forget(any.expect("the descriptor was passed"));
        NEXT.set(NEXT.get() + 1);
        Ok(())
    })
}

/// Replaces the standard input and output until the result is dropped.
fn redirect(ends: impl FnOnce() -> (OwnedFd, OwnedFd)) -> impl Sized {
    let install = |(input, output): (OwnedFd, OwnedFd)| {
        dup2_stdin(input).and(dup2_stdout(output)).unwrap();
    };
    spared(|| {
        let keep = |stream: &dyn AsFd| stream.as_fd().try_clone_to_owned().unwrap();
        let earlier = (keep(&io::stdin()), keep(&io::stdout()));
        install(ends());
        on_drop(move || spared(|| install(earlier)))
    })
}

/// Each kind of file takes its own way.
pub fn standard_streams() -> io::Result<()> {
    let pipe = || io::pipe().map(|(input, output)| (input.into(), output.into())).unwrap();
    let socket =
        || UnixStream::pair().map(|(input, output)| (input.into(), output.into())).unwrap();
    let device = |path| File::options().read(true).write(true).open(path).unwrap().into();
    run(async {
        for (ends, length) in [(pipe as fn() -> _, 70_000), (socket, 280_000)] {
            let _streams = redirect(ends);
            transfer(stdout(), stdin().take(length as u64), length).await?;
        }
        let _streams = redirect(|| (device("/dev/zero"), device("/dev/null")));
        assert_eq!(twice(&[SYS_preadv2], async || stdin().read(&mut [0; 4]).await).await?, 4);
        assert_eq!(twice(&[SYS_pwritev2], async || stdout().write(b"text").await).await?, 4);
        Ok(())
    })
}

pub fn pressure_from_the_manager() -> io::Result<()> {
    run(async {
        let (mut monitor, mut manager) = twice(&[], async || {
            let socket = spared(|| PressureSocket::new("MEMORY", "dGVsbA=="));
            let monitor = Monitor::new(Resource::Memory);
            spared(|| monitor.map(|monitor| (monitor, { socket }.accept())))
        })
        .await?;
        spared(|| manager.write_all(b"now"))?;
        twice(&[SYS_read], async || monitor.recv().await).await?;
        let mut request = [0; 4];
        spared(|| manager.read_exact(&mut request))?;
        assert_eq!(&request, b"tell");
        Ok(())
    })
}

/// A shortage must not make it settle for the pressure of the whole machine.
pub fn pressure_from_the_kernel() -> io::Result<()> {
    thread_local!(static FIRST: OnceCell<PathBuf> = const { OnceCell::new() });
    run(async {
        let _monitor = twice(&[], async || Monitor::new(Resource::Cpu)).await?;
        let file = spared(|| {
            let links = fs::read_dir("/proc/self/fd").unwrap();
            let mut files = links.filter_map(|link| fs::read_link(link.ok()?.path()).ok());
            files.find(|file| file.ends_with("cpu.pressure") || file.ends_with("pressure/cpu"))
        });
        let file = file.expect("a pressure file is open");
        let is_hidden = struck().is_some() && Fault::current().errno == EPERM;
        FIRST.with(|first| assert!(is_hidden || *first.get_or_init(|| file.clone()) == file));
        Ok(())
    })
}

/// Leaves the C library one file to look in, and no network or daemon to turn to.
pub fn know_one_host() -> io::Result<()> {
    unshare(CLONE_NEWNET)?;
    hide(&[c"/etc", c"/run"])?;
    fs::write("/etc/nsswitch.conf", "hosts: files\n")?;
    fs::write("/etc/hosts", "127.0.0.7 sweep.test\n")
}

pub fn host_names() -> io::Result<()> {
    // The C library has words of its own for the cause.
    let check = |error: &io::Error| {
        assert!(struck().is_some(), "an error without a fault: {error}");
        assert!(error.to_string().starts_with("cannot resolve \"sweep.test\": "), "{error}");
    };
    let look_up = async || {
        let mut lookup = sdev::spawn(lookup_host("sweep.test:80"));
        woken(async || Ok((&mut lookup).await?)).await?.inspect_err(check)
    };
    run(async {
        let addresses = match look_up().await {
            Err(_) => look_up().await?,
            Ok(addresses) => addresses,
        };
        assert_eq!(Vec::from_iter(addresses), [([127, 0, 0, 7], 80).into()]);
        Ok(())
    })
}
