//! `sdev::net`, on loopback and in temporary folders.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code)]
#[path = "../faults/namespaces.rs"]
mod namespaces;

mod accepting;
mod datagrams;
mod examples;
mod halves;
mod in_time;
mod like_std;
mod names;
mod passing;
mod private_network;
mod readiness;
mod setting_up;
mod streams;
#[cfg(feature = "tokio")]
mod tokio_traits;
mod unix;
mod without_waiting;

use std::time::Duration;

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use sdev::net::{TcpListener, TcpStream, UdpSocket, UnixDatagram, UnixListener, UnixStream};

const LOOPBACK: &str = "127.0.0.1:0";
const MOMENT: Duration = Duration::from_millis(20);

async fn tcp_pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    (client, listener.accept().await.unwrap().0)
}

/// A port that refuses connections for as long as the stream lives.
async fn refusing_port() -> (u16, impl Sized) {
    let pair = tcp_pair().await;
    (pair.0.local_addr().unwrap().port(), pair)
}

#[test]
fn sockets_and_their_futures_can_cross_threads() {
    fn check<T: Send + Sync + Unpin + std::os::fd::AsFd + std::fmt::Debug>() {}
    fn stream<T: AsyncRead + AsyncWrite>() {}
    fn send(_: impl Send) {}
    check::<TcpListener>();
    check::<TcpStream>();
    check::<UdpSocket>();
    check::<UnixListener>();
    check::<UnixStream>();
    check::<UnixDatagram>();
    stream::<&TcpStream>();
    stream::<&UnixStream>();
    send(async {
        let listener = TcpListener::bind("").await?;
        TcpListener::bind_reuse_port(("", 0)).await?;
        listener.accept().await?.0.peek(&mut []).await?;
        TcpStream::connect(String::new()).await?.read_exact(&mut []).await?;
        sdev::net::lookup_host("").await?;
        let udp = UdpSocket::bind("").await?;
        udp.connect("").await?;
        udp.send_to(b"", "").await?;
        udp.recv_from(&mut []).await?;
        UnixListener::bind("")?.accept().await?;
        UnixStream::connect("").await?.write_all(b"").await?;
        sdev::net::TcpSocket::new_v4()?.connect(listener.local_addr()?).await?;
        let (one, other) = UnixStream::pair()?;
        one.send_with_fds(b"", &[]).await?;
        other.recv_with_fds(&mut []).await?;
        other.into_split().0.read_exact(&mut []).await?;
        UnixDatagram::unbound()?.recv_message(&mut []).await?;
        UnixDatagram::unbound()?.send_to(b"", "").await
    });
}
