//! The standard streams.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_io::{AsyncRead, AsyncWrite};

use super::inherited::Inherited;
use crate::error::Doing;

/// The process's standard input, which may be a terminal, a pipe, a socket, a file or a device.
///
/// It starts no thread and never changes the file's flags, which other processes share. Nothing is
/// read ahead, so dropping a read or the handle loses no data. It does not see what
/// [`std::io::stdin`] has buffered.
///
/// A file on a disk is read in place, and the loop waits for the disk. A terminal that cannot be
/// opened again through /proc is read once the kernel says that it is ready, as is such a pipe
/// before Linux 6.4. The loop can then block if another process takes the data first.
///
/// ```no_run
/// use futures::{AsyncBufReadExt, TryStreamExt, io::BufReader};
///
/// # sdev::block_on(async {
/// let mut lines = BufReader::new(sdev::io::stdin()).lines();
/// while let Some(line) = lines.try_next().await? {
///     println!("{}", line.len());
/// }
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
pub fn stdin() -> Stdin {
    Stdin { shared: io::stdin(), own: None }
}

/// The process's standard output, which may be a terminal, a pipe, a socket, a file or a device.
///
/// It starts no thread and never changes the file's flags, which other processes share. Nothing is
/// buffered, so there is nothing to flush. It goes past the buffer and the lock of `print!`.
///
/// A file on a disk is written in place, and the loop waits for the disk. A terminal that cannot be
/// opened again through /proc is written once the kernel says that it is ready, as is such a pipe
/// before Linux 6.4. The loop can then block if the terminal stalls in mid-write, or another
/// process fills the pipe first.
///
/// ```
/// use futures::AsyncWriteExt;
///
/// sdev::block_on(sdev::io::stdout().write_all(b"hello\n")).unwrap();
/// ```
pub fn stdout() -> Stdout {
    Stdout { shared: io::stdout(), own: None }
}

/// The process's standard error, which works as [`stdout`] does.
pub fn stderr() -> Stderr {
    Stderr { shared: io::stderr(), own: None }
}

macro_rules! standard_stream {
    ($name:ident, $function:literal) => {
        #[doc = concat!("The handle that [`", $function, "`] gives.")]
        ///
        /// From its first use on it holds a descriptor of its own for the file.
        ///
        /// # Cancel safety
        ///
        /// Dropping a read loses no data, and a write that is dropped has written nothing.
        #[derive(Debug)]
        pub struct $name {
            shared: io::$name,
            own: Option<Inherited>,
        }

        impl $name {
            pub(super) fn own(&mut self) -> io::Result<&mut Inherited> {
                match &mut self.own {
                    Some(own) => Ok(own),
                    none => {
                        let own = Inherited::open(self.shared.as_fd());
                        Ok(none.insert(own.doing(concat!("get a descriptor for ", $function))?))
                    }
                }
            }
        }

        impl AsFd for $name {
            fn as_fd(&self) -> BorrowedFd<'_> {
                self.shared.as_fd()
            }
        }
    };
}

standard_stream!(Stdin, "stdin");
standard_stream!(Stdout, "stdout");
standard_stream!(Stderr, "stderr");

impl AsyncRead for Stdin {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.own()?.poll_read(cx, buf)
    }
}

macro_rules! output {
    ($name:ident) => {
        /// Closing does nothing: the stream belongs to the whole process.
        impl AsyncWrite for $name {
            fn poll_write(
                mut self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buf: &[u8],
            ) -> Poll<io::Result<usize>> {
                self.own()?.poll_write(cx, buf)
            }

            fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                Poll::Ready(Ok(()))
            }

            fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                Poll::Ready(Ok(()))
            }
        }
    };
}

output!(Stdout);
output!(Stderr);
