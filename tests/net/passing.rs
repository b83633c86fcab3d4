//! Descriptors and credentials over Unix sockets.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;

use futures::{AsyncWriteExt, FutureExt, join};
use rustix::io::{FdFlags, fcntl_getfd};
use sdev::net::{UnixDatagram, UnixStream};

use crate::support::{isolated, open_descriptors, spare_descriptors};

#[sdev::test]
async fn the_most_descriptors_arrive_in_order_and_closed_on_exec() {
    let ((mut reader, writer), buf) = (std::io::pipe().unwrap(), &mut [0; 8]);
    let mut fds = vec![reader.as_fd(); 252];
    fds.push(writer.as_fd());
    let (stream, datagram) = (UnixStream::pair().unwrap(), UnixDatagram::pair().unwrap());
    datagram.1.set_passcred(true).unwrap();
    let (over_stream, sent) =
        join!(stream.1.recv_with_fds(buf), stream.0.send_with_fds(b"ab", &fds));
    assert_eq!((sent.unwrap(), datagram.0.send_with_fds(b"ab", &fds).await.unwrap()), (2, 2));
    for received in [over_stream.unwrap(), datagram.1.recv_with_fds(buf).await.unwrap()] {
        assert_eq!(
            (received.len(), received.fds_lost(), received.is_truncated()),
            (2, false, false)
        );
        let mut fds = received.into_fds();
        assert_eq!(fds.len(), 253);
        assert!(fds.iter().all(|fd| fcntl_getfd(fd).unwrap() == FdFlags::CLOEXEC));
        File::from(fds.pop().unwrap()).write_all(b"x").unwrap();
        reader.read_exact(&mut [0]).unwrap();
    }
}

#[sdev::test]
async fn what_the_kernel_would_drop_or_refuse_is_a_clear_error() {
    let ((stream, peer), (datagram, other)) =
        (UnixStream::pair().unwrap(), UnixDatagram::pair().unwrap());
    let fds = [stream.as_fd(); 254];
    for (result, words) in [
        (stream.send_with_fds(b"", &fds[..1]).await, "at least one byte"),
        (stream.send_with_fds(b"x", &fds).await, "the most is 253"),
        (datagram.send_with_fds(b"x", &fds).await, "the most is 253"),
    ] {
        let error = result.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains(words), "{error}");
    }
    assert!(peer.recv_with_fds(&mut [0]).now_or_never().is_none());

    datagram.send_with_fds(b"", &fds[..1]).await.unwrap();
    assert_eq!(other.recv_with_fds(&mut []).await.unwrap().into_fds().len(), 1);
    stream.send_with_fds(b"x", &fds[..1]).await.unwrap();
    assert!(peer.recv_with_fds(&mut []).await.unwrap().into_fds().is_empty());
    assert_eq!(peer.recv_with_fds(&mut [0]).await.unwrap().into_fds().len(), 1);
}

#[test]
fn at_the_limit_the_bytes_arrive_with_word_of_the_loss_and_nothing_leaks() {
    isolated(|| {
        sdev::block_on(async {
            let ((one, other), file) = (UnixStream::pair().unwrap(), tempfile::tempfile().unwrap());
            let before = open_descriptors();
            for spare in [0, 2, 3] {
                one.send_with_fds(b"bytes", &[file.as_fd(); 3]).await.unwrap();
                let _limit = spare_descriptors(spare);
                let received = other.recv_with_fds(&mut [0; 8]).await.unwrap();
                assert_eq!((received.len(), received.fds_lost()), (5, spare < 3));
                assert_eq!(received.into_fds().len(), spare);
            }
            assert_eq!(open_descriptors(), before);
        });
    });
}

#[sdev::test]
async fn each_send_s_descriptors_come_once_also_when_the_stream_is_full() {
    let ((mut one, other), file) = (UnixStream::pair().unwrap(), tempfile::tempfile().unwrap());
    let send = async {
        for _ in 0..5 {
            let bytes = vec![0; 500_000];
            let sent = one.send_with_fds(&bytes, &[file.as_fd()]).await.unwrap();
            one.write_all(&bytes[sent..]).await.unwrap();
        }
        one.close().await.unwrap();
    };
    let receive = async {
        let (mut bytes, mut fds, mut buf) = (0, 0, vec![0; 70_000]);
        loop {
            let received = other.recv_with_fds(&mut buf).await.unwrap();
            if received.is_empty() {
                return (bytes, fds);
            }
            (bytes, fds) = (bytes + received.len(), fds + received.into_fds().len());
        }
    };
    assert_eq!(join!(send, receive).1, (2_500_000, 5));
}

#[sdev::test]
async fn a_datagram_tells_its_sender_and_whether_it_was_cut() {
    let directory = tempfile::tempdir().unwrap();
    let (path, named) = (directory.path().join("to"), directory.path().join("from"));
    let (socket, buf) = (UnixDatagram::bind(&path).unwrap(), &mut [0; 4]);
    UnixDatagram::unbound().unwrap().send_to(b"too long", &path).await.unwrap();
    let (received, sender) = socket.recv_message(buf).await.unwrap();
    assert_eq!((received.len(), received.is_truncated(), received.cred()), (4, true, None));
    assert!(sender.is_unnamed());

    socket.set_passcred(true).unwrap();
    UnixDatagram::bind(&named).unwrap().send_to(b"fits", &path).await.unwrap();
    let (received, sender) = socket.recv_message(buf).await.unwrap();
    let (cred, uid) = (received.cred().unwrap(), rustix::process::getuid().as_raw());
    assert_eq!(
        (received.is_truncated(), cred.pid(), cred.uid()),
        (false, Some(std::process::id()), uid)
    );
    assert_eq!(sender.as_pathname(), Some(&*named));

    let name = format!("sdev\0{}", std::process::id());
    let sender = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    sender.send_to(b"", &path).await.unwrap();
    assert_eq!(socket.recv_message(buf).await.unwrap().1.as_abstract_name(), Some(name.as_bytes()));
}
