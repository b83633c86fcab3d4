//! Addresses and host names. Only `localhost` and malformed names are looked up, so no query leaves
//! the machine.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr};

use sdev::net::{TcpListener, TcpStream, UdpSocket, lookup_host};

use crate::support::{isolated, threads};
use crate::{LOOPBACK, refusing_port};

#[sdev::test]
async fn localhost_can_be_bound_and_reached() {
    let listener = TcpListener::bind("localhost:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    assert!(address.ip().is_loopback());
    let client = TcpStream::connect(("localhost", address.port())).await.unwrap();
    assert_eq!(client.peer_addr().unwrap(), address);

    let udp = UdpSocket::bind(LOOPBACK).await.unwrap();
    udp.send_to(b"me", format!("localhost:{}", udp.local_addr().unwrap().port())).await.unwrap();
    assert_eq!(udp.recv(&mut [0; 8]).await.unwrap(), 2);
}

#[test]
fn only_a_host_name_starts_a_thread() {
    isolated(|| {
        sdev::block_on(async {
            let before = threads();
            let port = TcpListener::bind(LOOPBACK).await.unwrap().local_addr().unwrap().port();
            lookup_host((Ipv4Addr::LOCALHOST, port)).await.unwrap();
            let expected: SocketAddr = "[::1]:80".parse().unwrap();
            assert!(lookup_host("[::1]:80").await.unwrap().eq([expected]));
            assert!(lookup_host(("::1", 80)).await.unwrap().eq([expected]));
            assert_eq!(threads(), before);
            lookup_host("localhost:80").await.unwrap();
            assert_eq!(threads(), before + 1);
        });
    });
}

#[sdev::test]
async fn every_address_is_tried() {
    let (port, _held) = refusing_port().await;
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let open = listener.local_addr().unwrap();
    let stream = TcpStream::connect(&[(open.ip(), port).into(), open][..]).await.unwrap();
    assert_eq!(stream.peer_addr().unwrap(), open);
    let second = TcpListener::bind(&[open, LOOPBACK.parse().unwrap()][..]).await.unwrap();
    assert_ne!(second.local_addr().unwrap(), open);
    assert_eq!(TcpStream::connect(&[][..]).await.unwrap_err().kind(), ErrorKind::InvalidInput);
}

#[sdev::test]
async fn errors_name_the_host() {
    for host in ["two..dots", "nul\0"] {
        let error = TcpStream::connect((host, 80)).await.unwrap_err().to_string();
        assert!(error.starts_with(&format!("cannot resolve {host:?}: ")), "{error}");
    }
    for text in ["", "localhost", "localhost:65536", "localhost:http", "127.0.0.1:"] {
        let error = TcpListener::bind(text).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().starts_with(&format!("{text:?} is not HOST:PORT")), "{error}");
    }
    let (port, _held) = refusing_port().await;
    let error = TcpStream::connect(("localhost", port)).await.unwrap_err().to_string();
    assert!(
        error.starts_with(&format!("cannot connect to \"localhost\", port {port}: ")),
        "{error}"
    );
}
