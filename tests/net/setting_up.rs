//! `TcpSocket`, the stream of connections, and what a connection costs.

use std::io::ErrorKind;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use futures::{AsyncReadExt, AsyncWriteExt, StreamExt, poll};
use rustix::net::{AddressFamily, SocketType, sockopt};
use sdev::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};

use crate::support::{isolated, open_descriptors, spare_descriptors};
use crate::{LOOPBACK, MOMENT, refusing_port, tcp_pair};

#[sdev::test]
async fn options_and_the_local_address_carry_over() {
    let server = TcpSocket::new_v4().unwrap();
    server.set_reuseaddr(true).unwrap();
    server.set_recv_buffer_size(u32::MAX).unwrap();
    server.bind(LOOPBACK.parse().unwrap()).unwrap();
    assert!(server.reuseaddr().unwrap() && !server.reuseport().unwrap());
    let listener = server.listen(u32::MAX).unwrap();

    let client = TcpSocket::new_v4().unwrap();
    client.set_keepalive(true).unwrap();
    client.set_nodelay(true).unwrap();
    client.set_send_buffer_size(20_000).unwrap();
    assert_eq!(client.send_buffer_size().unwrap(), 40_000);
    client.bind("127.0.0.9:0".parse().unwrap()).unwrap();
    let from = client.local_addr().unwrap();
    let stream = client.connect(listener.local_addr().unwrap()).await.unwrap();
    assert!(stream.nodelay().unwrap() && sockopt::socket_keepalive(&stream).unwrap());
    assert_eq!(listener.accept().await.unwrap().1, from);
}

#[sdev::test]
async fn a_socket_from_elsewhere_is_made_non_blocking() {
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let blocking: OwnedFd =
        rustix::net::socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
    let socket = TcpSocket::from_std_stream(blocking.into());
    let mut stream = socket.connect(listener.local_addr().unwrap()).await.unwrap();
    assert!(poll!(stream.read(&mut [0])).is_pending());
}

#[sdev::test]
async fn a_socket_s_failures_are_the_kernel_s() {
    let ((port, _held), socket) = (refusing_port().await, TcpSocket::new_v4().unwrap());
    for name in [&b"no-such-one"[..], b"lo\0", b"longer-than-any-interface"] {
        assert_eq!(socket.bind_device(Some(name)).unwrap_err().raw_os_error(), Some(libc::ENODEV));
    }
    let error = socket.connect(([127, 0, 0, 1], port).into()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn the_stream_of_connections_pauses_after_an_error_and_goes_on() {
    isolated(|| {
        sdev::block_on(async {
            let listener = TcpListener::bind(LOOPBACK).await.unwrap();
            let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            let (mut incoming, limit) = (listener.into_incoming(), spare_descriptors(0));
            let start = Instant::now();
            assert_eq!(
                incoming.next().await.unwrap().unwrap_err().raw_os_error(),
                Some(libc::EMFILE)
            );
            drop(limit);
            let stream = incoming.next().await.unwrap().unwrap();
            assert_eq!(stream.peer_addr().unwrap(), client.local_addr().unwrap());
            assert!(start.elapsed() >= Duration::from_millis(50));

            let directory = tempfile::tempdir().unwrap();
            let listener = UnixListener::bind(directory.path().join("s")).unwrap();
            assert!(poll!(listener.incoming().next()).is_pending());
            let _client = UnixStream::connect(directory.path().join("s")).await.unwrap();
            listener.incoming().next().await.unwrap().unwrap();
        });
    });
}

/// Closing takes a socket out of epoll only if it has no duplicate.
#[test]
fn a_dropped_socket_is_no_longer_watched_whether_or_not_it_has_a_duplicate() {
    isolated(|| {
        sdev::block_on(async {
            let event_loop = sdev::event::Loop::thread_default().unwrap();
            let info = format!(
                "/proc/self/fdinfo/{}",
                std::os::fd::AsRawFd::as_raw_fd(&event_loop.as_fd())
            );
            let watched = || std::fs::read_to_string(&info).unwrap().matches("tfd:").count();
            let before = watched();
            let (mut one, mut other) = tcp_pair().await;
            assert_eq!(watched(), before, "a connection is watched from its first wait on");
            assert!(
                poll!(one.read(&mut [0])).is_pending() && poll!(other.read(&mut [0])).is_pending()
            );
            assert_eq!(watched(), before + 2);
            let duplicate = other.as_fd().try_clone_to_owned().unwrap();
            one.write_all(b"x").await.unwrap();
            drop((one, other));
            assert_eq!(watched(), before);
            assert_eq!(
                TcpStream::from_std(duplicate.into()).unwrap().read(&mut [0]).await.unwrap(),
                1
            );
        });
    });
}

#[test]
fn a_connection_that_has_never_waited_keeps_its_loop_alive_and_can_move() {
    isolated(|| {
        let before = open_descriptors();
        let (mut one, mut other) = sdev::block_on(tcp_pair());
        assert!(open_descriptors() > before + 2);
        let reader = std::thread::spawn(move || sdev::block_on(other.read(&mut [0; 8])).unwrap());
        sdev::block_on(async move {
            sdev::time::sleep(MOMENT).await;
            one.write_all(b"x").await.unwrap();
            assert_eq!(reader.join().unwrap(), 1);
            sdev::time::sleep(MOMENT).await;
        });
        assert_eq!(open_descriptors(), before);
    });
}
