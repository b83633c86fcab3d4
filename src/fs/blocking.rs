//! Opening, reading and writing on the pool, in such a way that no FIFO or device keeps the thread.

use std::fs::{File as StdFile, Metadata, OpenOptions as StdOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FileType, Stat};

use super::{sys, unfinished};

/// Opens once this process's earlier writes are in the file, and tells whether it existed. `flags`
/// are the caller's custom flags, or `None` if `options` may hold some that must not be overwritten.
pub(super) fn open(
    path: &Path,
    options: &StdOptions,
    flags: Option<i32>,
) -> io::Result<(StdFile, bool)> {
    // Even a brief open of a FIFO would release a process that waits at its other end.
    let existing = rustix::fs::stat(path).ok();
    if let Some(status) = &existing {
        refuse_stream(status)?;
        unfinished::wait_for_writes(status.into());
    }
    let open = |extra| match flags {
        Some(flags) => options.clone().custom_flags(flags | libc::O_NOCTTY | extra).open(path),
        None => options.open(path),
    };
    let file = match open(libc::O_NONBLOCK) {
        // Another process has a lease, and the kernel limits how long it may keep that.
        Err(error) if error.kind() == ErrorKind::WouldBlock => open(0),
        result => result,
    };
    Ok((file?, existing.is_some()))
}

/// Repeats `stat` if this process had writes to the file on their way.
pub(super) fn metadata(stat: impl Fn() -> io::Result<Metadata>) -> io::Result<Metadata> {
    // Writes that end between the `stat` and the search would be in neither.
    let may_have_writes = unfinished::has_any_writes();
    let metadata = stat()?;
    if !may_have_writes {
        return Ok(metadata);
    }
    unfinished::wait_for_writes((&metadata).into());
    stat()
}

pub(super) fn refuse_stream(status: &Stat) -> io::Result<()> {
    let reason = match FileType::from_raw_mode(status.st_mode) {
        FileType::Fifo => "it is a FIFO or a pipe: use sdev::io::Fifo or sdev::io::Async",
        FileType::Socket => "it is a socket: use sdev::net::UnixStream or sdev::io::Async",
        _ => return Ok(()),
    };
    Err(io::Error::new(ErrorKind::Unsupported, reason))
}

/// Turns `EAGAIN` into advice.
pub(super) fn refuse_to_wait(error: io::Error) -> io::Error {
    let reason = "it has nothing to read yet: use sdev::io::Async to wait for a device";
    match error.kind() {
        ErrorKind::WouldBlock => io::Error::new(ErrorKind::Unsupported, reason),
        _ => error,
    }
}

/// For a device that may have been opened without `O_NONBLOCK`.
pub(super) fn check_readable(device: &StdFile) -> io::Result<()> {
    let at_once = Timespec::default();
    match retry(|| Ok(poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&at_once))?))? {
        0 => Err(refuse_to_wait(ErrorKind::WouldBlock.into())),
        _ => Ok(()),
    }
}

/// Writes at least one byte.
pub(super) fn write(mut file: &StdFile, bytes: &[u8]) -> io::Result<usize> {
    loop {
        match retry(|| file.write(bytes)) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            // A terminal or a serial line takes its time, as a disk does.
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                retry(|| Ok(poll(&mut [PollFd::new(file, PollFlags::OUT)], None)?))?;
            }
            result => return result.inspect_err(discard_signal),
        }
    }
}

/// After a failure, `bytes` is what was not written.
pub(super) fn write_all(file: &StdFile, bytes: &mut &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        *bytes = &bytes[write(file, bytes)?..];
    }
    Ok(())
}

/// Call this with the error of whatever makes a file longer.
pub(super) fn discard_signal(error: &io::Error) {
    if error.kind() == ErrorKind::FileTooLarge {
        sys::discard_file_size_signal();
    }
}

pub(super) fn retry<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}
