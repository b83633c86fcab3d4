//! What is peculiar to Unix streams.

use std::io::{ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;

use futures::{AsyncReadExt, AsyncWriteExt};
use rustix::net::{
    AddressFamily, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketType,
};
use sdev::net::{UnixDatagram, UnixListener, UnixStream};
use sdev::time::{sleep, timeout};

use crate::MOMENT;

#[sdev::test]
async fn a_read_that_ends_at_passed_descriptors_is_not_taken_for_the_last() {
    let (mut writer, mut reader) = UnixStream::pair().unwrap();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let (null, mut control) = (tempfile::tempfile().unwrap(), SendAncillaryBuffer::new(&mut space));
    let fds = [null.as_fd()];
    assert!(control.push(SendAncillaryMessage::ScmRights(&fds)));
    rustix::net::sendmsg(&writer, &[IoSlice::new(b"fd")], &mut control, SendFlags::empty())
        .unwrap();
    writer.write_all(b"after").await.unwrap();
    sleep(MOMENT).await;
    assert_eq!(reader.read(&mut [0; 64]).await.unwrap(), 2);
    assert_eq!(reader.read(&mut [0; 64]).await.unwrap(), 5);
}

#[sdev::test]
async fn connecting_waits_while_the_backlog_is_full() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("s");
    let listener = UnixListener::bind(&path).unwrap();
    rustix::net::listen(&listener, 0).unwrap();
    let _filler = UnixStream::connect(&path).await.unwrap();
    let mut late = Box::pin(UnixStream::connect(&path));
    assert!(timeout(MOMENT, &mut late).await.is_err());
    listener.accept().await.unwrap();
    late.await.unwrap().write_all(b"in").await.unwrap();
    assert_eq!(listener.accept().await.unwrap().0.read(&mut [0; 8]).await.unwrap(), 2);
}

#[sdev::test]
async fn accepting_tells_the_peers_address_and_credentials() {
    let directory = tempfile::tempdir().unwrap();
    let name = directory.path().as_os_str().as_encoded_bytes();
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap();
    assert_eq!(listener.local_addr().unwrap().as_abstract_name(), Some(name));

    let _unnamed = UnixStream::connect_addr(&listener.local_addr().unwrap()).await.unwrap();
    let (stream, peer) = listener.accept().await.unwrap();
    assert!(peer.is_unnamed());
    let peer = stream.peer_cred().unwrap();
    assert_eq!(peer.pid(), Some(std::process::id()));
    assert_eq!(peer.uid(), rustix::process::geteuid().as_raw());
    assert_eq!(peer.gid(), rustix::process::getegid().as_raw());

    let path = directory.path().join("client");
    let named = rustix::net::socket(AddressFamily::UNIX, SocketType::STREAM, None).unwrap();
    rustix::net::bind(&named, &SocketAddrUnix::new(&path).unwrap()).unwrap();
    rustix::net::connect(&named, &SocketAddrUnix::new_abstract_name(name).unwrap()).unwrap();
    drop(named);
    assert_eq!(listener.accept().await.unwrap().1.as_pathname(), Some(&*path));
}

#[sdev::test]
async fn bad_paths_are_refused() {
    let directory = tempfile::tempdir().unwrap();
    let within = |name: &str| directory.path().join(name);
    for path in ["".into(), within(&"x".repeat(108)), within("nul\0")] {
        assert_eq!(UnixListener::bind(&path).unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(UnixDatagram::bind(&path).unwrap_err().kind(), ErrorKind::InvalidInput);
        assert_eq!(UnixStream::connect(&path).await.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    assert_eq!(UnixStream::connect(within("s")).await.unwrap_err().kind(), ErrorKind::NotFound);
    let _listener = UnixListener::bind(within("s")).unwrap();
    assert_eq!(UnixListener::bind(within("s")).unwrap_err().kind(), ErrorKind::AddrInUse);
}
