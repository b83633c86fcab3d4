//! Reading and writing TCP and Unix streams.

use std::io::{ErrorKind, IoSlice, IoSliceMut, Write};
use std::os::fd::AsFd;

use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, join, poll};
use rustix::fs::{OFlags, fcntl_getfl};
use rustix::io::{FdFlags, fcntl_getfd};
use rustix::net::{SendFlags, sockopt};
use sdev::net::{TcpListener, TcpStream, UnixStream};
use sdev::time::sleep;

use crate::support::{fail_system_call, isolated};
use crate::{LOOPBACK, MOMENT, refusing_port, tcp_pair};

trait Stream: AsyncRead + AsyncWrite + AsFd + Unpin {}
impl<T: AsyncRead + AsyncWrite + AsFd + Unpin> Stream for T {}

async fn both_kinds() -> [(Box<dyn Stream>, Box<dyn Stream>); 2] {
    let (tcp, unix) = (tcp_pair().await, UnixStream::pair().unwrap());
    [(Box::new(tcp.0), Box::new(tcp.1)), (Box::new(unix.0), Box::new(unix.1))]
}

async fn read_all(mut stream: impl AsyncRead + Unpin) -> Vec<u8> {
    let mut all = Vec::new();
    stream.read_to_end(&mut all).await.unwrap();
    all
}

#[sdev::test]
async fn more_than_the_buffers_hold_is_echoed_whole() {
    let sent: Vec<u8> = (0..8_000_000u32).map(|at| (at % 251) as u8).collect();
    let (client, server) = tcp_pair().await;
    sdev::spawn(async move { futures::io::copy(&server, &mut &server).await.unwrap() });
    let write = async {
        (&client).write_all(&sent).await.unwrap();
        (&client).close().await.unwrap();
    };
    assert!(join!(write, read_all(&client)).1 == sent);
}

#[sdev::test]
async fn data_and_end_that_arrive_together_are_both_read() {
    for waits_first in [false, true] {
        for (mut writer, mut reader) in both_kinds().await {
            let mut buf = [0; 64];
            assert!(!waits_first || poll!(reader.read(&mut buf)).is_pending());
            writer.write_all(b"last").await.unwrap();
            writer.close().await.unwrap();
            if waits_first {
                sleep(MOMENT).await;
            }
            assert_eq!(reader.read(&mut buf).await.unwrap(), 4);
            assert_eq!(reader.read(&mut buf).await.unwrap(), 0);
            assert_eq!(reader.read(&mut buf).await.unwrap(), 0);
        }
    }
}

#[sdev::test]
async fn closing_leaves_the_other_direction_open() {
    for (mut one, mut other) in both_kinds().await {
        one.close().await.unwrap();
        assert_eq!(read_all(&mut other).await, b"");
        other.write_all(b"answer").await.unwrap();
        other.close().await.unwrap();
        assert_eq!(read_all(&mut one).await, b"answer");
        one.close().await.unwrap();
    }
}

#[sdev::test]
async fn a_read_that_urgent_data_cuts_short_is_not_taken_for_the_last() {
    let (mut writer, mut reader) = tcp_pair().await;
    writer.set_nodelay(true).unwrap();
    writer.write_all(b"before").await.unwrap();
    rustix::net::send(&writer, b"!", SendFlags::OOB).unwrap();
    writer.write_all(b"after").await.unwrap();
    sleep(MOMENT).await;
    let mut buf = [0; 64];
    assert_eq!(reader.read(&mut buf).await.unwrap(), 6);
    assert_eq!(reader.read(&mut buf).await.unwrap(), 5);
}

#[sdev::test]
async fn neither_a_peek_nor_an_empty_read_hides_data() {
    let (mut writer, mut reader) = tcp_pair().await;
    writer.write_all(b"abc").await.unwrap();
    sleep(MOMENT).await;
    let mut buf = [0; 64];
    assert_eq!(reader.peek(&mut buf).await.unwrap(), 3);
    assert_eq!(reader.read(&mut []).await.unwrap(), 0);
    assert_eq!(reader.read(&mut buf[..1]).await.unwrap(), 1);
    assert_eq!(reader.read(&mut buf).await.unwrap(), 2);
}

#[sdev::test]
async fn more_slices_than_the_kernel_takes_are_written_and_read_in_parts() {
    for (mut writer, mut reader) in both_kinds().await {
        let slices = [IoSlice::new(b"ab"); 1500];
        assert_eq!(writer.write_vectored(&slices).await.unwrap(), 2048);
        sleep(MOMENT).await;
        let mut bytes = [0; 1500];
        for _ in 0..2 {
            let mut slices: Vec<_> = bytes.chunks_mut(1).map(IoSliceMut::new).collect();
            assert_eq!(reader.read_vectored(&mut slices).await.unwrap(), 1024);
        }
        assert_eq!(bytes[..1024], b"ab".repeat(512));
    }
}

#[sdev::test]
async fn vectored_writes_of_every_small_size_arrive_whole() {
    let bytes: Vec<u8> = (0..=u8::MAX).cycle().take(700).collect();
    for (mut writer, mut reader) in both_kinds().await {
        for length in 0..bytes.len() {
            let (head, body) = bytes[..length].split_at(length / 3);
            let slices = [head, &[], body].map(IoSlice::new);
            assert_eq!(writer.write_vectored(&slices).await.unwrap(), length);
            let mut received = vec![0; length];
            reader.read_exact(&mut received).await.unwrap();
            assert_eq!(received, bytes[..length]);
        }
    }
}

#[test]
fn after_a_short_tcp_read_the_next_waits_without_a_system_call() {
    isolated(|| {
        sdev::block_on(async {
            let (mut writer, mut reader) = tcp_pair().await;
            writer.write_all(b"short").await.unwrap();
            assert_eq!(reader.read(&mut [0; 64]).await.unwrap(), 5);
            fail_system_call(libc::SYS_recvfrom, libc::EIO);
            assert!(poll!(reader.read(&mut [0; 64])).is_pending());
            writer.write_all(b"more").await.unwrap();
            let error = reader.read(&mut [0; 64]).await.unwrap_err();
            assert_eq!(error.raw_os_error(), Some(libc::EIO));
        });
    });
}

#[test]
fn writing_to_a_peer_that_is_gone_raises_no_signal() {
    isolated(|| {
        // SAFETY: the default disposition runs no code of ours.
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        sdev::block_on(async {
            for (mut writer, peer) in both_kinds().await {
                drop(peer);
                while writer.write(b"x").await.is_ok() {}
                assert_eq!(writer.write(b"x").await.unwrap_err().kind(), ErrorKind::BrokenPipe);
                for bytes in [&[0][..], &[0; 2000]] {
                    let error = writer.write_vectored(&[IoSlice::new(bytes)]).await.unwrap_err();
                    assert_eq!(error.kind(), ErrorKind::BrokenPipe);
                }
            }
        });
    });
}

#[sdev::test]
async fn a_reset_wakes_the_reader_with_the_error() {
    let (peer, mut stream) = tcp_pair().await;
    sockopt::set_socket_linger(&peer, Some(std::time::Duration::ZERO)).unwrap();
    sdev::spawn(async { drop(peer) });
    assert_eq!(stream.read(&mut [0; 8]).await.unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[sdev::test]
async fn a_refused_connection_gives_the_bare_errno() {
    let (port, _held) = refusing_port().await;
    let error = TcpStream::connect(("127.0.0.1", port)).await.unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ECONNREFUSED));
}

#[sdev::test]
async fn a_connection_that_takes_a_while_is_awaited() {
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let address = listener.local_addr().unwrap();
    rustix::net::listen(&listener, 0).unwrap();
    let _filler = TcpStream::connect(address).await.unwrap();
    sleep(MOMENT).await;
    // The kernel drops its first packet, and sends it again after a second.
    let mut late = Box::pin(TcpStream::connect(address));
    assert!(poll!(&mut late).is_pending());
    listener.accept().await.unwrap();
    assert_eq!(late.await.unwrap().peer_addr().unwrap(), address);
}

#[sdev::test]
async fn streams_are_non_blocking_and_closed_on_exec() {
    for (one, other) in both_kinds().await {
        for fd in [one.as_fd(), other.as_fd()] {
            assert!(fcntl_getfl(fd).unwrap().contains(OFlags::NONBLOCK));
            assert_eq!(fcntl_getfd(fd).unwrap(), FdFlags::CLOEXEC);
        }
    }
}

#[sdev::test]
async fn a_stream_goes_to_std_and_back() {
    let (writer, reader) = tcp_pair().await;
    let (mut writer, reader) = (writer.into_std(), reader.into_std());
    reader.set_nonblocking(false).unwrap();
    let mut reader = TcpStream::from_std(reader).unwrap();
    assert!(poll!(reader.read(&mut [0; 8])).is_pending());
    writer.write_all(b"std").unwrap();
    drop(writer);
    assert_eq!(read_all(reader).await, b"std");
}
