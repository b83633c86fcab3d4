//! `copy_bidirectional`.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::io::BufWriter;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, join};
use sdev::io::copy_bidirectional;
use sdev::net::UnixStream;
use sdev::task::JoinHandle;
use sdev::time::{sleep, timeout};

use crate::MOMENT;

/// A client and a server, with a relay between them whose writers buffer.
fn relayed() -> (UnixStream, UnixStream, JoinHandle<io::Result<(u64, u64)>>) {
    let ((client, near), (far, server)) =
        (UnixStream::pair().unwrap(), UnixStream::pair().unwrap());
    let (mut near, mut far) = (BufWriter::new(near), BufWriter::new(far));
    (client, server, sdev::spawn(async move { copy_bidirectional(&mut near, &mut far).await }))
}

#[sdev::test]
async fn an_end_is_passed_on_and_a_late_answer_arrives_whole() {
    let (mut client, mut server, relay) = relayed();
    let answer: Vec<u8> = (0..1_000_000u32).map(|at| (at % 251) as u8).collect();
    client.write_all(b"question").await.unwrap();
    client.close().await.unwrap();
    assert_eq!(server.read_to_end(&mut Vec::new()).await.unwrap(), 8);
    sleep(MOMENT).await;
    let reply = async {
        server.write_all(&answer).await.unwrap();
        server.close().await.unwrap();
    };
    let mut received = Vec::new();
    join!(reply, client.read_to_end(&mut received)).1.unwrap();
    assert!(received == answer);
    assert_eq!(relay.await.unwrap().unwrap(), (8, 1_000_000));
}

#[sdev::test]
async fn a_writer_that_buffers_is_flushed_when_its_reader_waits() {
    let (client, server, _relay) = relayed();
    for (mut from, mut to) in [(&client, &server), (&server, &client), (&client, &server)] {
        from.write_all(b"ping").await.unwrap();
        timeout(Duration::from_secs(20), to.read_exact(&mut [0; 4])).await.unwrap().unwrap();
    }
}

#[sdev::test]
async fn an_error_ends_both_directions() {
    let (mut client, server, relay) = relayed();
    server.shutdown(std::net::Shutdown::Read).unwrap();
    client.write_all(b"lost").await.unwrap();
    assert_eq!(relay.await.unwrap().unwrap_err().kind(), ErrorKind::BrokenPipe);
}

/// Never waits. It takes so many bytes of each write, and counts them.
struct Endless(usize, usize);

impl AsyncRead for Endless {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        _: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(1))
    }
}

impl AsyncWrite for Endless {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        _: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.1 += self.0;
        Poll::Ready(Ok(self.0))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[sdev::test]
async fn streams_that_never_wait_starve_neither_each_other_nor_a_timer() {
    let (mut a, mut b) = (Endless(1, 0), Endless(1, 0));
    assert!(timeout(MOMENT, copy_bidirectional(&mut a, &mut b)).await.is_err());
    assert!(a.1.min(b.1) > 0 && a.1.abs_diff(b.1) <= 128, "{} and {}", a.1, b.1);
    let error = copy_bidirectional(&mut a, &mut Endless(0, 0)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::WriteZero);
}
