//! Waiting until the manager has read what was sent.

use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;

use super::outbox::Outbox;
use super::send::send;
use crate::error::Doing;
use crate::event::notify::Address;
use crate::io::Async;
use crate::task::{self, AbortOnDrop, context};

/// Completes once the manager has dealt with every earlier notification of this process.
///
/// The manager finds a notification's unit by its sender, so it may ignore one from a process that
/// has ended. Await this before exiting in a helper process, or after handing over with `MAINPID`.
/// It has no time limit of its own.
///
/// ```
/// use sdev::service;
/// use sdev::time::timeout;
/// use std::time::Duration;
///
/// # sdev::block_on(async {
/// service::notify(&[("ERRNO", "2"), ("STATUS", "the database is missing")])?;
/// timeout(Duration::from_secs(5), service::barrier()).await??;
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Errors
///
/// As [`notify_with_fds`](super::notify_with_fds), and if no pipe can be opened.
///
/// # Cancel safety
///
/// Dropping it loses nothing: the earlier notifications are still sent.
#[doc(alias("sd_notify_barrier", "BARRIER"))]
pub async fn barrier() -> io::Result<()> {
    if Address::from_environment()?.is_none() {
        return Ok(());
    }
    let (reader, writer) = io::pipe().doing("open a pipe for a barrier")?;
    send("BARRIER=1", &[writer.as_fd()]).await?;
    drop(writer);

    let runtime = Outbox::lock()?.runtimes.first().map(|(_, handle)| handle.clone());
    let closed = match runtime.filter(|_| !context::is_loop_running()) {
        Some(runtime) => {
            let task = task::Builder::internal("barrier").spawn_on(until_closed(reader), &runtime);
            let mut task = AbortOnDrop(task);
            (&mut task.0).await.map_err(io::Error::from).and_then(|closed| closed)
        }
        None => until_closed(reader).await,
    };
    closed.doing("wait for the service manager to pass a barrier")
}

/// The manager answers by closing its end of the pipe.
async fn until_closed(reader: PipeReader) -> io::Result<()> {
    let reader = Async::new(reader)?;
    while reader.read_with(|mut reader| reader.read(&mut [0; 16])).await? > 0 {}
    Ok(())
}
