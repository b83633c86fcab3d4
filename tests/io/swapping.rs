//! A value inside `Async` that does more than its one system call.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt, poll};
use sdev::io::Async;
use sdev::time::timeout;

use crate::socket;
use crate::support::isolated;

/// Closes its socket and takes a new one in every call.
struct Reconnecting(UnixStream);

impl Reconnecting {
    fn reconnect(&mut self) -> io::Result<usize> {
        self.0 = UnixStream::pair()?.0;
        Ok(0)
    }
}

impl AsFd for Reconnecting {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Read for Reconnecting {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.reconnect()
    }
}

impl Write for Reconnecting {
    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        self.reconnect()
    }

    fn flush(&mut self) -> io::Result<()> {
        self.reconnect().map(drop)
    }
}

#[test]
fn the_socket_that_gets_the_old_number_is_not_affected() {
    isolated(|| {
        sdev::block_on(async {
            for call in 0..3 {
                let mut old = Async::new(Reconnecting(UnixStream::pair().unwrap().0)).unwrap();
                match call {
                    0 => drop(old.read(&mut [0]).await),
                    1 => drop(old.write(&[0]).await),
                    _ => drop(old.flush().await),
                }
                let ((mut other, mut peer), mut buf) = (socket(), [0]);
                let mut read = other.read(&mut buf);
                assert!(poll!(&mut read).is_pending());
                drop(old);
                peer.write_all(b"x").unwrap();
                assert_eq!(timeout(Duration::from_secs(20), read).await.unwrap().unwrap(), 1);
            }
        });
    });
}

#[sdev::test]
async fn waiting_after_a_swap_is_an_error_that_says_so() {
    let mut swapped = Async::new(Reconnecting(UnixStream::pair().unwrap().0)).unwrap();
    swapped.flush().await.unwrap();
    let error =
        swapped.write_with(|_| Err::<(), _>(ErrorKind::WouldBlock.into())).await.unwrap_err();
    assert!(error.to_string().contains("has closed the descriptor"), "{error}");
}

#[sdev::test]
async fn a_flush_that_is_interrupted_is_tried_again() {
    struct Interrupting(UnixStream, u8);
    impl AsFd for Interrupting {
        fn as_fd(&self) -> BorrowedFd<'_> {
            self.0.as_fd()
        }
    }
    impl Write for Interrupting {
        fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
            self.0.write(buf)
        }

        fn flush(&mut self) -> io::Result<()> {
            self.1 += 1;
            if self.1 < 4 { Err(ErrorKind::Interrupted.into()) } else { Ok(()) }
        }
    }
    let mut writer = Async::new(Interrupting(UnixStream::pair().unwrap().0, 0)).unwrap();
    writer.flush().await.unwrap();
    assert_eq!(writer.get_ref().1, 4);
}
