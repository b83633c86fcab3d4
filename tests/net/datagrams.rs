//! UDP and Unix datagram sockets.

use std::io::ErrorKind;
use std::time::Duration;

use futures::{join, poll};
use sdev::net::{UdpSocket, UnixDatagram};
use sdev::time::{sleep, timeout};

use crate::support::cpu_time;
use crate::{LOOPBACK, MOMENT};

const WHILE: Duration = Duration::from_millis(300);

/// A socket whose datagrams are refused, since their target listens only to itself.
async fn refused_socket() -> (UdpSocket, UdpSocket) {
    let target = UdpSocket::bind(LOOPBACK).await.unwrap();
    target.connect(target.local_addr().unwrap()).await.unwrap();
    let socket = UdpSocket::bind(LOOPBACK).await.unwrap();
    socket.connect(target.local_addr().unwrap()).await.unwrap();
    (socket, target)
}

#[sdev::test]
async fn datagrams_that_arrive_together_are_received_one_by_one() {
    let receiver = UdpSocket::bind(LOOPBACK).await.unwrap();
    let sender = UdpSocket::bind(LOOPBACK).await.unwrap();
    let (unix_sender, unix_receiver) = UnixDatagram::pair().unwrap();
    let datagrams = [&b"one"[..], b"", b"three"];
    for datagram in datagrams {
        sender.send_to(datagram, receiver.local_addr().unwrap()).await.unwrap();
        unix_sender.send(datagram).await.unwrap();
    }
    sleep(MOMENT).await;
    let mut buf = [0; 64];
    for datagram in datagrams {
        let expected = (datagram.len(), sender.local_addr().unwrap());
        assert_eq!(receiver.peek_from(&mut buf).await.unwrap(), expected);
        assert_eq!(receiver.recv_from(&mut buf).await.unwrap(), expected);
        assert_eq!(&buf[..datagram.len()], datagram);
        assert_eq!(unix_receiver.recv(&mut buf).await.unwrap(), datagram.len());
    }
}

#[sdev::test]
async fn an_error_alone_makes_a_socket_readable() {
    let (socket, _target) = refused_socket().await;
    let mut readable = Box::pin(socket.readable());
    assert!(poll!(&mut readable).is_pending());
    socket.send(b"anyone?").await.unwrap();
    readable.await.unwrap();
    assert_eq!(socket.recv(&mut [0; 8]).await.unwrap_err().kind(), ErrorKind::ConnectionRefused);
    assert!(timeout(MOMENT, socket.readable()).await.is_err());
}

#[sdev::test]
async fn an_error_that_nobody_awaits_causes_no_spin() {
    let (socket, _target) = refused_socket().await;
    socket.send(b"anyone?").await.unwrap();
    let before = cpu_time();
    sleep(WHILE).await;
    assert!(cpu_time() - before < WHILE / 10);
    assert_eq!(socket.take_error().unwrap().unwrap().kind(), ErrorKind::ConnectionRefused);
}

#[sdev::test]
async fn a_sender_waits_without_spinning_for_a_receiver_that_others_have_filled() {
    for connected in [false, true] {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("s");
        let receiver = UnixDatagram::bind(&path).unwrap();
        // One sender may run out of buffer before the receiver's queue is full.
        let fill = || {
            let filler = UnixDatagram::unbound().unwrap().into_std();
            std::iter::from_fn(|| filler.send_to(b"x", &path).ok()).count()
        };
        while fill() > 0 {}

        let sender = UnixDatagram::unbound().unwrap();
        let mut send = Box::pin(async {
            if !connected {
                return sender.send_to(b"mine", &path).await;
            }
            sender.connect(&path)?;
            sender.send(b"mine").await
        });
        let before = cpu_time();
        assert!(timeout(WHILE, &mut send).await.is_err());
        assert!(cpu_time() - before < WHILE / 10);
        let drain = async { while receiver.recv(&mut [0; 8]).await.unwrap() != 4 {} };
        assert_eq!(join!(send, drain).0.unwrap(), 4);
    }
}

#[sdev::test]
async fn a_unix_datagram_can_be_answered() {
    let directory = tempfile::tempdir().unwrap();
    let [client, server] = ["c", "s"].map(|name| UnixDatagram::bind(directory.path().join(name)));
    let (client, server) = (client.unwrap(), server.unwrap());
    client.send_to(b"ping", directory.path().join("s")).await.unwrap();
    let (_, sender) = server.recv_from(&mut [0; 8]).await.unwrap();
    server.send_to_addr(b"pong!", &sender).await.unwrap();
    assert_eq!(client.recv(&mut [0; 8]).await.unwrap(), 5);
}
