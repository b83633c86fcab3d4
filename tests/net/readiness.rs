//! `ready`, the calls that sdev lacks, shutdowns, and crowds on one socket.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{ErrorKind, Write};
use std::net::Shutdown;
use std::rc::Rc;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt, FutureExt, join, poll};
use rustix::net::{RecvFlags, SendFlags, recv, send};
use sdev::event::Events;
use sdev::net::{TcpStream, UdpSocket, UnixDatagram, UnixListener, UnixStream};
use sdev::task::{JoinSet, yield_now};
use sdev::time::{sleep, timeout};

use crate::{LOOPBACK, MOMENT, tcp_pair};

async fn soon<T>(future: impl Future<Output = std::io::Result<T>>) -> T {
    timeout(Duration::from_secs(20), future).await.unwrap().unwrap()
}

#[sdev::test]
async fn ready_waits_for_what_is_asked_and_no_more() {
    let (mut peer, stream) = tcp_pair().await;
    peer.set_nodelay(true).unwrap();
    assert_eq!(soon(stream.ready(Events::IN | Events::OUT)).await, Events::OUT);
    let mut unusual = Box::pin(stream.ready(Events::PRI | Events::RDHUP));
    peer.write_all(b"data").await.unwrap();
    assert_eq!(soon(stream.ready(Events::IN)).await, Events::IN);
    assert!(timeout(MOMENT, &mut unusual).await.is_err());

    peer.write_with(|socket| Ok(send(socket, b"!", SendFlags::OOB)?)).await.unwrap();
    assert_eq!(soon(unusual).await, Events::PRI);
    soon(stream.read_with(|socket| Ok(recv(socket, &mut [0], RecvFlags::OOB)?.1))).await;
    let (events, _) = join!(soon(stream.ready(Events::PRI | Events::RDHUP)), peer.close());
    assert_eq!(events, Events::RDHUP);
}

#[sdev::test]
async fn ready_tells_of_a_hang_up_unasked_and_refuses_nonsense() {
    let (stream, peer) = UnixStream::pair().unwrap();
    for interest in [Events::empty(), Events::IN | Events::EDGE] {
        assert_eq!(stream.ready(interest).await.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    let (events, ()) = join!(soon(stream.ready(Events::PRI)), async { drop(peer) });
    assert_eq!(events, Events::HUP);
}

#[sdev::test]
async fn a_read_goes_on_past_the_mark_of_urgent_data_that_was_taken_out_of_sight() {
    for is_taken_through_a_duplicate in [false, true] {
        let (peer, mut stream) = tcp_pair().await;
        let (mut peer, mut duplicate) = (peer.into_std(), None);
        if is_taken_through_a_duplicate {
            let std = stream.into_std();
            duplicate = Some(std.try_clone().unwrap());
            stream = TcpStream::from_std(std).unwrap();
        }
        peer.set_nodelay(true).unwrap();
        peer.write_all(b"abc").unwrap();
        send(&peer, b"!", SendFlags::OOB).unwrap();
        peer.write_all(b"de").unwrap();
        std::thread::sleep(MOMENT);
        match &duplicate {
            Some(duplicate) => recv(duplicate, &mut [0], RecvFlags::OOB).unwrap(),
            None => recv(&stream, &mut [0], RecvFlags::OOB).unwrap(),
        };
        sleep(MOMENT).await;
        assert_eq!(soon(stream.read(&mut [0; 64])).await, 3);
        assert_eq!(soon(stream.read(&mut [0; 64])).await, 2);
    }
}

#[sdev::test]
async fn after_a_shutdown_a_datagram_socket_gives_what_is_left_and_then_zero() {
    let (socket, peer) = UnixDatagram::pair().unwrap();
    peer.send(b"last").await.unwrap();
    socket.shutdown(Shutdown::Read).unwrap();
    let buf = &mut [0; 8];
    assert_eq!(soon(socket.recv(buf)).await, 4);
    assert_eq!(soon(socket.recv(buf)).await, 0);
    assert_eq!(soon(socket.peek(buf)).await, 0);
    assert!(matches!(soon(socket.recv_from(buf)).await, (0, sender) if sender.is_unnamed()));
    assert!(soon(socket.recv_with_fds(buf)).await.is_empty());
}

#[sdev::test]
async fn a_shutdown_through_the_descriptor_ends_a_wait() {
    let shut = async |socket| rustix::net::shutdown(socket, rustix::net::Shutdown::Read).unwrap();
    let udp = UdpSocket::bind(LOOPBACK).await.unwrap();
    udp.connect(udp.local_addr().unwrap()).await.unwrap();
    let mut buf = [0];
    assert_eq!(join!(soon(udp.recv(&mut buf)), shut(std::os::fd::AsFd::as_fd(&udp))).0, 0);
    assert_eq!(udp.recv_from(&mut buf).await.unwrap_err().kind(), ErrorKind::InvalidInput);

    let directory = tempfile::tempdir().unwrap();
    let listener = UnixListener::bind(directory.path().join("s")).unwrap();
    let (accepted, ()) = join!(listener.accept(), shut(std::os::fd::AsFd::as_fd(&listener)));
    assert_eq!(accepted.unwrap_err().raw_os_error(), Some(libc::EINVAL));
}

#[sdev::test]
async fn a_shutdown_wakes_a_writer_that_waits_for_room() {
    let (stream, _peer) = UnixStream::pair().unwrap();
    while (&stream).write(&[0; 10_000]).now_or_never().is_some() {}
    let stream = Rc::new(stream);
    let writer = Rc::clone(&stream);
    let mut writer = sdev::spawn(async move { (&*writer).write(b"x").await });
    sleep(MOMENT).await;
    assert!(poll!(&mut writer).is_pending());
    stream.shutdown(Shutdown::Write).unwrap();
    let result = timeout(Duration::from_secs(20), writer).await.unwrap().unwrap();
    assert_eq!(result.unwrap_err().kind(), ErrorKind::BrokenPipe);
}

#[sdev::test]
async fn workers_on_one_socket_are_served_in_order_for_a_poll_each() {
    let (socket, peer) = UnixDatagram::pair().unwrap();
    let (socket, polls) = (Rc::new(socket), Rc::new(Cell::new(0)));
    let worker = |number| {
        let (socket, polls) = (Rc::clone(&socket), Rc::clone(&polls));
        poll_fn(move |cx| {
            polls.set(polls.get() + 1);
            socket.poll_recv(cx, &mut [0]).map(|_| number)
        })
    };
    let mut workers: JoinSet<_> = (0..2000).map(worker).collect();
    yield_now().await;
    let mut order = Vec::new();
    for _ in 0..2000 {
        peer.send(b"x").await.unwrap();
        order.push(workers.join_next().await.unwrap().unwrap());
    }
    assert!(polls.get() <= 4020, "{} polls", polls.get());
    // The first event also wakes the second waiter, which then goes to the back.
    assert!(order[..1990].is_sorted());
}

#[sdev::test]
async fn the_poll_forms_send_and_receive_and_a_cut_datagram_says_so() {
    let (one, other) =
        (UdpSocket::bind(LOOPBACK).await.unwrap(), UdpSocket::bind(LOOPBACK).await.unwrap());
    let (from, to, mut buf) = (one.local_addr().unwrap(), other.local_addr().unwrap(), [0; 4]);
    let receive = poll_fn(|cx| other.poll_recv_from(cx, &mut buf));
    let (received, _) = join!(soon(receive), soon(poll_fn(|cx| one.poll_send_to(cx, b"abc", to))));
    assert_eq!(received, (3, from));
    for (datagram, len, is_cut) in [(&b""[..], 0, false), (b"four", 4, false), (b"five!", 4, true)]
    {
        one.send_to(datagram, to).await.unwrap();
        let (received, sender) = soon(other.recv_message(&mut buf)).await;
        assert_eq!((received.len(), received.is_truncated(), sender), (len, is_cut, from));
    }
}

#[sdev::test]
async fn tasks_that_poll_to_send_to_a_full_socket_all_get_through() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("s");
    let (receiver, sender) =
        (UnixDatagram::bind(&path).unwrap(), Rc::new(UnixDatagram::unbound().unwrap()));
    let mut queued = 0;
    while poll!(poll_fn(|cx| sender.poll_send_to(cx, b"x", &path))).is_ready() {
        queued += 1;
        yield_now().await;
    }
    let send = |_| {
        let (sender, path) = (Rc::clone(&sender), path.clone());
        poll_fn(move |cx| sender.poll_send_to(cx, b"x", &path))
    };
    let _senders: JoinSet<_> = (0..50).map(send).collect();
    sleep(MOMENT).await;
    for _ in 0..queued + 50 {
        assert_eq!(soon(receiver.recv(&mut [0; 8])).await, 1);
    }
}
