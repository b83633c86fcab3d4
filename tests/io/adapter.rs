//! `Async` around different kinds of file.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;

use futures::{AsyncReadExt, AsyncWriteExt, poll};
use rustix::fs::{OFlags, fcntl_getfl};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair};
use rustix::pipe::{PipeFlags, pipe_with};
use sdev::io::Async;
use sdev::time::{sleep, timeout};

use crate::support::{isolated, open_descriptors};
use crate::{MOMENT, socket};

#[sdev::test]
async fn reads_that_end_at_a_packet_give_every_packet_and_then_the_end() {
    let pipe = pipe_with(PipeFlags::DIRECT | PipeFlags::CLOEXEC).unwrap();
    let packets =
        socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None);
    for (reader, writer) in [pipe, packets.unwrap()] {
        let (mut reader, mut writer) =
            (Async::new(File::from(reader)).unwrap(), File::from(writer));
        let mut buf = [0; 64];
        assert!(poll!(reader.read(&mut buf)).is_pending());
        for length in 1..=3 {
            writer.write_all(&buf[..length]).unwrap();
        }
        sleep(MOMENT).await;
        assert_eq!(reader.read(&mut buf).await.unwrap(), 1);
        assert_eq!(reader.read(&mut buf).await.unwrap(), 2);
        drop(writer);
        assert_eq!(reader.read(&mut buf).await.unwrap(), 3);
        assert_eq!(reader.read(&mut buf).await.unwrap(), 0);
    }
}

#[sdev::test]
async fn readiness_lasts_until_the_data_is_taken_out_of_sight() {
    let (socket, mut peer) = socket();
    peer.write_all(b"ab").unwrap();
    for _ in 0..2 {
        socket.readable().await.unwrap();
        socket.get_ref().read_exact(&mut [0]).unwrap();
    }
    assert!(timeout(MOMENT, socket.readable()).await.is_err());
}

#[sdev::test]
async fn a_blocked_writer_learns_that_the_reader_is_gone() {
    let (reader, writer) = std::io::pipe().unwrap();
    sdev::spawn(async { drop(reader) });
    let error = Async::new(writer).unwrap().write_all(&vec![0; 1 << 22]).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::BrokenPipe);
}

#[sdev::test]
async fn a_regular_file_is_refused_and_keeps_its_flags() {
    let file = tempfile::tempfile().unwrap();
    let error = Async::new(&file).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::PermissionDenied);
    assert!(error.to_string().contains("regular file"), "{error}");
    assert!(!fcntl_getfl(&file).unwrap().contains(OFlags::NONBLOCK));
}

#[sdev::test]
async fn a_second_adapter_is_refused_and_harms_nothing() {
    let (socket, mut peer) = socket();
    assert_eq!(Async::new(socket.as_fd()).unwrap_err().kind(), ErrorKind::AlreadyExists);
    sdev::spawn(async move { peer.write_all(b"x").unwrap() });
    assert_eq!((&socket).read(&mut [0; 8]).await.unwrap(), 1);
    Async::new(socket.into_inner()).unwrap();
}

#[sdev::test]
async fn an_endless_read_lets_a_timeout_fire() {
    let (socket, _peer) = socket();
    let endless = async { while socket.read_with(|_| Ok(true)).await.unwrap() {} };
    assert!(timeout(MOMENT, endless).await.is_err());
}

#[test]
fn a_socket_keeps_its_loop_alive_and_no_longer() {
    isolated(|| {
        let before = open_descriptors();
        let (mut socket, mut peer) = socket();
        sdev::block_on(async { assert!(poll!(socket.read(&mut [0])).is_pending()) });
        assert!(open_descriptors() > before + 2);
        peer.write_all(b"x").unwrap();
        assert_eq!(sdev::block_on(socket.read(&mut [0])).unwrap(), 1);
        drop((socket, peer));
        assert_eq!(open_descriptors(), before);
    });
}

#[test]
fn a_forked_child_can_use_and_drop_a_socket_without_harm_to_the_parent() {
    isolated(|| {
        let (socket, mut peer) = socket();
        let mut socket = Some(socket);
        let mut round_trip = |socket: &mut Async<_>| {
            sdev::block_on(async {
                assert!(poll!(socket.read(&mut [0])).is_pending());
                peer.write_all(b"x").unwrap();
                assert_eq!(socket.read(&mut [0]).await.unwrap(), 1);
            });
        };
        let child = crate::support::fork_in_use(|| round_trip(&mut socket.take().unwrap())).wait();
        assert!(child.status.success(), "{child:?}");
        round_trip(&mut socket.unwrap());
    });
}
