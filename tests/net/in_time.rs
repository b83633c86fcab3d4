//! Data that arrives in time wins against a timer, although the thread is busy past the deadline.

use std::io::Write;
use std::time::{Duration, Instant};

use futures::future::{Either, select};
use futures::stream::FuturesUnordered;
use futures::{AsyncReadExt, AsyncWriteExt, FutureExt, StreamExt, join, poll};
use sdev::net::{TcpStream, UnixDatagram, UnixStream};
use sdev::task::yield_now;
use sdev::time::{self, sleep, sleep_until, timeout, timeout_at};

use crate::{MOMENT, tcp_pair};

/// A stream that a short read has emptied, its peer, and a deadline.
async fn drained() -> (TcpStream, std::net::TcpStream, Instant) {
    let (peer, mut stream) = tcp_pair().await;
    assert!(poll!(stream.read(&mut [0])).is_pending());
    drain(peer, stream).await
}

async fn drain(
    peer: TcpStream,
    mut stream: TcpStream,
) -> (TcpStream, std::net::TcpStream, Instant) {
    peer.set_nodelay(true).unwrap();
    let mut peer = peer.into_std();
    peer.write_all(b"head").unwrap();
    sleep(MOMENT).await;
    assert_eq!(stream.read(&mut [0; 64]).await.unwrap(), 4);
    (stream, peer, time::now() + MOMENT)
}

fn send_and_stay_busy(mut peer: &std::net::TcpStream) {
    peer.write_all(b"body").unwrap();
    std::thread::sleep(2 * MOMENT);
}

async fn read(mut stream: &TcpStream) -> usize {
    stream.read(&mut [0; 64]).await.unwrap()
}

#[sdev::test]
async fn busy_in_the_same_task() {
    let (stream, peer, deadline) = drained().await;
    send_and_stay_busy(&peer);
    assert_eq!(timeout_at(deadline, read(&stream)).await, Ok(4));
    send_and_stay_busy(&peer);
    assert_eq!(timeout(Duration::ZERO, read(&stream)).await, Ok(4));
    assert!(timeout(Duration::ZERO, read(&stream)).await.is_err());
}

#[sdev::test]
async fn in_a_task_that_yields_all_the_time() {
    let (stream, peer) = UnixStream::pair().unwrap();
    for _ in 0..50 {
        assert!(poll!((&stream).read(&mut [0])).is_pending());
        for _ in 0..500 {
            yield_now().await;
        }
        peer.try_write(b"x").unwrap();
        assert_eq!(timeout(Duration::ZERO, (&stream).read(&mut [0])).await.unwrap().unwrap(), 1);
    }
}

#[sdev::test]
async fn busy_in_another_branch_of_a_join() {
    let (stream, peer, deadline) = drained().await;
    let busy = async {
        send_and_stay_busy(&peer);
        // A wake that does not come from the kernel.
        sdev::spawn(async {}).await.unwrap();
    };
    assert_eq!(join!(timeout_at(deadline, read(&stream)), busy).0, Ok(4));
}

#[sdev::test]
async fn busy_in_another_task() {
    let (stream, peer, deadline) = drained().await;
    let _peer = sdev::spawn(async move { (send_and_stay_busy(&peer), peer) });
    let reader = sdev::spawn(async move { timeout_at(deadline, read(&stream)).await });
    assert_eq!(reader.await.unwrap(), Ok(4));
}

#[sdev::test]
async fn the_read_is_in_a_set_of_futures() {
    let (stream, peer, deadline) = drained().await;
    let mut reads: FuturesUnordered<_> = [read(&stream)].into_iter().collect();
    assert!(poll!(reads.next()).is_pending());
    send_and_stay_busy(&peer);
    assert_eq!(timeout_at(deadline, reads.next()).await, Ok(Some(4)));
}

#[sdev::test]
async fn the_read_is_in_a_task_of_its_own() {
    let (stream, peer, deadline) = drained().await;
    let reader = sdev::spawn(async move { read(&stream).await });
    yield_now().await;
    send_and_stay_busy(&peer);
    assert_eq!(timeout_at(deadline, reader).await.unwrap().unwrap(), 4);
}

#[sdev::test]
async fn the_timer_is_a_later_branch_of_a_select() {
    let (stream, peer, deadline) = drained().await;
    send_and_stay_busy(&peer);
    let first = select(Box::pin(read(&stream)), sleep_until(deadline)).await;
    assert!(matches!(first, Either::Left((4, _))));
}

#[sdev::test]
async fn a_peek_at_the_future_asks_the_kernel() {
    let (stream, peer, _) = drained().await;
    assert_eq!(read(&stream).now_or_never(), None);
    send_and_stay_busy(&peer);
    assert_eq!(read(&stream).now_or_never(), Some(4));
}

#[sdev::test(start_paused)]
async fn on_the_paused_clock() {
    let ((socket, peer), deadline) = (UnixDatagram::pair().unwrap(), time::now() + MOMENT);
    assert!(poll!(Box::pin(socket.recv(&mut [0]))).is_pending());
    peer.try_send(b"x").unwrap();
    time::paused::stall(2 * MOMENT);
    assert_eq!(timeout_at(deadline, socket.recv(&mut [0])).await.unwrap().unwrap(), 1);
}

#[sdev::test]
async fn a_write_goes_through_before_the_kernel_reports_room() {
    let (mut writer, reader) = UnixStream::pair().unwrap();
    while writer.write(&[0; 1000]).now_or_never().is_some() {}
    assert!(poll!(writer.write(&[0; 1000])).is_pending());
    reader.try_read(&mut [0; 2000]).unwrap();
    assert_eq!(timeout(MOMENT, writer.write(&[0; 1000])).await.unwrap().unwrap(), 1000);
}

#[sdev::test]
async fn timers_that_no_descriptor_competes_with_are_ready_at_once() {
    let _sockets = UnixStream::pair().unwrap();
    assert!(poll!(sleep(Duration::ZERO)).is_ready());
    let is_ready = async || poll!(timeout(Duration::ZERO, std::future::pending::<()>())).is_ready();
    // One that is held up between its making and its poll counts as overdue.
    assert!(is_ready().await || is_ready().await || is_ready().await);
}

#[sdev::test]
async fn a_deadline_ends_a_loop_whose_sender_never_rests() {
    let _sockets = UnixStream::pair().unwrap();
    let (sender, mut receiver) = futures::channel::mpsc::unbounded();
    sdev::spawn(async move {
        while sender.unbounded_send(()).is_ok() {
            yield_now().await;
        }
    });
    let deadline = time::now() + MOMENT;
    while timeout_at(deadline, receiver.next()).await.is_ok() {
        assert!(deadline.elapsed() < Duration::from_secs(20));
    }
}

#[sdev::test]
async fn the_loop_has_polled_the_kernel_but_did_not_watch_the_stream_yet() {
    let (peer, stream) = tcp_pair().await;
    let (stream, mut peer, deadline) = drain(peer, stream).await;
    peer.write_all(b"body").unwrap();
    sleep(2 * MOMENT).await;
    assert_eq!(timeout_at(deadline, read(&stream)).await, Ok(4));
}
