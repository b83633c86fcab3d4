//! The `try_` methods, and conversions to and from std's sockets.

use std::io::ErrorKind::WouldBlock;
use std::os::fd::OwnedFd;

use futures::{AsyncReadExt, AsyncWriteExt, join};
use sdev::net::{UnixDatagram, UnixStream};

use crate::tcp_pair;

#[sdev::test]
async fn a_stream_is_filled_and_drained_between_waits() {
    let (writer, mut reader) = tcp_pair().await;
    let mut buf = vec![0; 1 << 16];
    assert_eq!(reader.try_read(&mut buf).unwrap_err().kind(), WouldBlock);
    assert_eq!(reader.try_read(&mut []).unwrap(), 0);
    let mut unread: usize = std::iter::from_fn(|| writer.try_write(&buf).ok()).sum();
    while unread > 0 {
        reader.readable().await.unwrap();
        unread -= reader.try_read(&mut buf).unwrap();
    }

    // The waiting methods still hear of what comes next.
    let write = async { (&writer).write_all(b"more").await.map(|()| drop(writer)) };
    let (read, written) = join!(reader.read(&mut buf), write);
    assert_eq!((read.unwrap(), written.unwrap()), (4, ()));
    reader.readable().await.unwrap();
    assert_eq!(reader.try_read(&mut buf).unwrap(), 0);
}

#[sdev::test]
async fn datagrams_are_sent_and_received_without_waiting() {
    let (one, other) = UnixDatagram::pair().unwrap();
    let mut buf = [0; 8];
    assert_eq!(other.try_recv(&mut buf).unwrap_err().kind(), WouldBlock);
    one.try_send(b"first").unwrap();
    let full = std::iter::repeat_with(|| one.try_send(b"x")).find_map(Result::err).unwrap();
    assert_eq!(full.kind(), WouldBlock);
    assert_eq!(other.try_recv(&mut buf).unwrap(), 5);
    assert_eq!(other.try_recv_from(&mut buf).unwrap().0, 1);
}

#[sdev::test]
async fn a_socket_goes_to_a_descriptor_and_back() {
    let (one, mut other) = UnixStream::pair().unwrap();
    let std = std::os::unix::net::UnixStream::from(OwnedFd::from(one));
    std.set_nonblocking(false).unwrap();
    let (mut one, mut buf) = (UnixStream::try_from(std).unwrap(), [0; 8]);
    let (read, written) = join!(one.read(&mut buf), other.write(b"back"));
    assert_eq!((read.unwrap(), written.unwrap()), (4, 4));
}
