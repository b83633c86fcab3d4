//! What the scenarios are made of: steps that judge an error and try again.

use std::io;
use std::time::Duration;

use futures::future::try_join;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libc::*;
use sdev::runtime::{Builder, Outcome};
use sdev::time::timeout;

use crate::injector::{Fault, spared, struck};
use crate::support::on_drop;

pub const MOMENT: Duration = Duration::from_millis(1);

pub fn run(main: impl Future<Output = io::Result<()>>) -> io::Result<()> {
    let outcome = Builder::new().run(main).inspect_err(|error| check_error(error, |_| false))?;
    let Outcome::Returned(result) = outcome else { panic!("the loop exited") };
    result
}

/// Gives an operation a second try. It may give the bare errno of its `own` system calls.
pub async fn twice<T>(
    own: &[c_long],
    mut step: impl AsyncFnMut() -> io::Result<T>,
) -> io::Result<T> {
    let check = |error: &io::Error| check_error(error, |call| own.contains(&call));
    match step().await.inspect_err(check) {
        Err(_) => step().await.inspect_err(check),
        done => done,
    }
}

/// `twice` for the `event` layer, all of whose errors are bare.
pub fn twice_bare<T>(mut step: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let mut checked = || step().inspect_err(|error| check_error(error, |_| true));
    checked().or_else(|_| checked())
}

/// Waits for something that takes a write to an eventfd. Where every write is refused, the news
/// cannot wake the loop, but must be there when the loop next polls.
pub async fn woken<T>(mut step: impl AsyncFnMut() -> io::Result<T>) -> io::Result<T> {
    let fault = Fault::current();
    loop {
        if !fault.lasting {
            return step().await;
        }
        match timeout(10 * MOMENT, step()).await {
            Ok(result) => return result,
            Err(_) if struck() == Some(SYS_write) => return Err(io::Error::other("no wake")),
            Err(_) => {}
        }
    }
}

/// Sends more than a buffer holds, so that both ends have to wait.
pub async fn transfer(
    mut writer: impl AsyncWrite + Unpin,
    mut reader: impl AsyncRead + Unpin,
    length: usize,
) -> io::Result<()> {
    let message = b"0123456".repeat(length / 7);
    let send = async {
        let mut rest = &message[..];
        while !rest.is_empty() {
            rest =
                &rest[twice(&[SYS_write, SYS_sendto], async || writer.write(rest).await).await?..];
        }
        twice(&[SYS_shutdown], async || writer.close().await).await?;
        drop(writer);
        Ok(())
    };
    let receive = async {
        let (mut received, mut buffer) = (Vec::new(), vec![0; length]);
        loop {
            match twice(&[SYS_read, SYS_recvfrom], async || reader.read(&mut buffer).await).await? {
                0 => return io::Result::Ok(received),
                count => received.extend_from_slice(&buffer[..count]),
            }
        }
    };
    assert!(try_join(receive, send).await?.0 == message, "bytes were lost");
    Ok(())
}

pub fn temporary_directory() -> (std::path::PathBuf, impl Sized) {
    let directory = spared(tempfile::tempdir).unwrap();
    (directory.path().to_owned(), on_drop(|| spared(|| directory.close().unwrap())))
}

/// Checks that an error names the fault, and says what was being done unless it comes from one of
/// the operation's `own` calls.
#[track_caller]
pub fn check_error(error: &io::Error, own: impl Fn(c_long) -> bool) {
    let Some(call) = struck() else { panic!("an error without a fault: {error}") };
    let (errno, text) = (Fault::current().errno, error.to_string());
    if error.raw_os_error() == Some(errno) {
        assert!(own(call), "a hidden step gives a bare errno: {error}");
    } else {
        let names_cause = text.ends_with(&format!("(os error {errno})"))
            || (errno == ENOSPC && text.contains("max_user_watches"))
            // This is how the C library words a thread that found no memory.
            || (errno == ENOMEM && call == SYS_clone3 && text.ends_with("(os error 11)"));
        assert!(text.contains("cannot ") && names_cause, "an unclear error: {error}");
    }
}
