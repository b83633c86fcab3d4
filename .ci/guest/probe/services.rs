//! Services that each use one part of the manager's protocol.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use sdev::process::Command;
use sdev::runtime::shutdown;
use sdev::service;
use sdev::signal::{Signal, Signals};
use sdev::time::sleep;

pub async fn idle() -> io::Result<()> {
    service::ready()?;
    shutdown().await;
    service::stopping()
}

pub async fn slow_start() -> io::Result<()> {
    service::extend_timeout(Duration::from_secs(60))?;
    service::extend_timeout(Duration::from_secs(1))?;
    sleep(Duration::from_secs(5)).await;
    idle().await
}

pub async fn hand_over() -> io::Result<()> {
    let successor = Command::new("sdev-probe").arg("idle").spawn()?.id().to_string();
    let status = format!("{} to {successor}", std::process::id());
    service::notify(&[("STATUS", &status), ("MAINPID", &successor), ("READY", "1")])?;
    service::barrier().await
}

/// It leaves it to its helper to say that it is ready.
pub async fn with_helper() -> io::Result<()> {
    let address = std::env::var_os("NOTIFY_SOCKET").expect("a manager");
    let mut helper = Command::new("sdev-probe");
    assert!(helper.arg("helper").env("NOTIFY_SOCKET", address).status().await?.success());
    shutdown().await;
    Ok(())
}

pub async fn helper() -> io::Result<()> {
    service::notify(&[("ERRNO", "2"), ("READY", "1")])?;
    service::barrier().await
}

pub async fn stuck_on_usr1() -> io::Result<()> {
    let mut signals = Signals::new([Signal::USR1])?;
    service::ready()?;
    signals.recv().await?;
    std::thread::sleep(Duration::MAX);
    Ok(())
}

pub async fn store() -> io::Result<()> {
    if let Some(pipe) = service::take_named_fd::<OwnedFd>("unpolled")? {
        let next_file = || service::take_named_fd::<OwnedFd>("file").unwrap();
        let files = std::iter::from_fn(next_file).count();
        let unread = io::read_to_string(File::from(pipe))?;
        service::status(format_args!("{files} files, unread: {unread}"))?;
        return idle().await;
    }
    let broken_pipe = || {
        let (reader, mut writer) = io::pipe()?;
        writer.write_all(b"kept").map(|()| reader)
    };
    service::store_fd("polled", broken_pipe()?)?;
    let fields = [("FDSTORE", "1"), ("FDNAME", "unpolled"), ("FDPOLL", "0")];
    service::notify_with_fds(&fields, &[broken_pipe()?.as_fd()]).await?;
    for _ in 0..900 {
        service::store_fd("file", tempfile::tempfile()?)?;
    }
    idle().await
}

pub fn restart_the_example() -> io::Result<()> {
    let (idle, restarts) = (300, 3);
    let restart = || {
        let mut systemctl = std::process::Command::new("systemctl");
        assert!(systemctl.args(["restart", "restart.service"]).status().unwrap().success());
    };
    let address = ([127, 0, 0, 1], 7000).into();
    let answers = crate::load::restart_under_load(address, idle, restarts, restart);
    println!(
        "{restarts} restarts, {idle} connections in the middle of a request, {answers} answers"
    );
    Ok(())
}
