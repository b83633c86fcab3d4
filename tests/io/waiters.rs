//! Several tasks on one descriptor.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{AsyncReadExt, AsyncWriteExt, StreamExt, poll};
use sdev::Priority;
use sdev::io::Async;
use sdev::task::{Builder, JoinSet, spawn_blocking, yield_now};
use sdev::time::{sleep, timeout};

use crate::{MOMENT, socket};

const LONG: Duration = Duration::from_secs(20);

async fn read_byte(socket: Rc<Async<UnixStream>>) -> u8 {
    let mut byte = [0];
    (&*socket).read_exact(&mut byte).await.unwrap();
    byte[0]
}

#[sdev::test]
async fn two_readers_and_a_writer_all_wake_although_a_third_reader_is_cancelled() {
    const FLOOD: usize = 1 << 22;
    let (socket, mut peer) = socket();
    let socket = Rc::new(socket);
    let [cancelled, one, other] = [(); 3].map(|()| sdev::spawn(read_byte(Rc::clone(&socket))));
    let writer = sdev::spawn(async move { (&*socket).write_all(&vec![0; FLOOD]).await.unwrap() });
    yield_now().await;
    cancelled.abort();
    assert!(cancelled.await.unwrap_err().is_cancelled());

    peer.write_all(&[1, 2]).unwrap();
    assert_eq!(one.await.unwrap() + other.await.unwrap(), 3);
    assert!(!writer.is_finished());
    spawn_blocking(move || peer.read_exact(&mut vec![0; FLOOD]).unwrap()).await.unwrap();
    writer.await.unwrap();
}

#[sdev::test]
async fn a_half_polled_read_wakes_the_task_that_it_has_moved_to() {
    let (socket, mut peer) = socket();
    let mut read = Box::pin(read_byte(Rc::new(socket)));
    assert!(poll!(&mut read).is_pending());
    let task = sdev::spawn(read);
    yield_now().await;
    peer.write_all(&[7]).unwrap();
    assert_eq!(task.await.unwrap(), 7);
}

#[sdev::test]
async fn each_of_a_crowd_of_readers_gets_its_byte() {
    let (socket, mut peer) = socket();
    let socket = Rc::new(socket);
    let mut readers: JoinSet<_> = (0..200).map(|_| read_byte(Rc::clone(&socket))).collect();
    for byte in 0..200 {
        yield_now().await;
        peer.write_all(&[byte]).unwrap();
        assert_eq!(readers.join_next().await.unwrap().unwrap(), byte);
    }
}

/// `read_byte` that counts its polls.
fn counted(
    socket: &Rc<Async<UnixStream>>,
    polls: &Rc<Cell<usize>>,
) -> impl Future<Output = u8> + use<> {
    let (mut read, polls) = (Box::pin(read_byte(Rc::clone(socket))), Rc::clone(polls));
    poll_fn(move |cx| {
        polls.set(polls.get() + 1);
        read.as_mut().poll(cx)
    })
}

#[sdev::test]
async fn tasks_on_a_silent_socket_are_polled_once_and_an_event_polls_a_few() {
    for count in [200, 2000] {
        let (socket, mut peer) = socket();
        let (socket, polls) = (Rc::new(socket), Rc::default());
        let mut readers: JoinSet<_> = (0..count).map(|_| counted(&socket, &polls)).collect();
        yield_now().await;
        sleep(MOMENT).await;
        assert_eq!(polls.take(), count);
        for _ in 0..count {
            peer.write_all(b"x").unwrap();
            readers.join_next().await.unwrap().unwrap();
        }
        assert!(polls.get() <= 4 * count, "{} polls for {count} bytes", polls.get());
    }
}

#[sdev::test]
async fn futures_with_wakers_of_their_own_come_to_rest() {
    for count in [300, 3000] {
        let (socket, mut peer) = socket();
        let (socket, polls) = (Rc::new(socket), Rc::default());
        let readers: FuturesUnordered<_> = (0..count).map(|_| counted(&socket, &polls)).collect();
        let all = sdev::spawn(readers.count());
        let mut before = usize::MAX;
        while polls.get() != before {
            before = polls.get();
            assert!(before <= 6 * count, "{before} polls of {count} futures");
            sleep(MOMENT).await;
        }
        peer.write_all(&vec![0; count]).unwrap();
        assert_eq!(timeout(LONG, all).await.unwrap().unwrap(), count);
    }
}

#[sdev::test]
async fn one_event_with_much_data_reaches_every_waiter() {
    let (socket, mut peer) = socket();
    let socket = Rc::new(socket);
    let mut readers: JoinSet<_> = (0..1000).map(|_| read_byte(Rc::clone(&socket))).collect();
    yield_now().await;
    peer.write_all(&[7; 1000]).unwrap();
    while let Some(byte) = timeout(LONG, readers.join_next()).await.unwrap() {
        assert_eq!(byte.unwrap(), 7);
    }
}

#[sdev::test]
async fn the_turn_passes_over_those_who_are_cancelled_or_do_not_poll() {
    let (socket, mut peer) = socket();
    let socket = Rc::new(socket);
    let hold_unpolled = async |socket| {
        let mut read = Box::pin(read_byte(socket));
        assert!(poll!(&mut read).is_pending());
        std::future::pending::<()>().await;
    };
    let _idle: JoinSet<_> = (0..20).map(|_| hold_unpolled(Rc::clone(&socket))).collect();
    let cancelled: JoinSet<_> = (0..100).map(|_| read_byte(Rc::clone(&socket))).collect();
    let last = sdev::spawn(read_byte(socket));
    yield_now().await;
    peer.write_all(&[7]).unwrap();
    drop(cancelled);
    assert_eq!(timeout(LONG, last).await.unwrap().unwrap(), 7);
}

#[sdev::test]
async fn the_most_urgent_waiter_has_the_first_turn() {
    let (socket, mut peer) = socket();
    let socket = Rc::new(socket);
    let _others: JoinSet<_> = (0..50).map(|_| read_byte(Rc::clone(&socket))).collect();
    yield_now().await;
    let urgent = Builder::new().priority(Priority::IMPORTANT).spawn(read_byte(socket));
    sleep(MOMENT).await;
    peer.write_all(&[7]).unwrap();
    assert_eq!(timeout(LONG, urgent).await.unwrap().unwrap(), 7);
}

#[sdev::test]
async fn the_wakers_of_those_who_gave_up_are_let_go() {
    struct Holds(#[expect(dead_code)] Arc<()>);
    impl Wake for Holds {
        fn wake(self: Arc<Self>) {}
    }
    let ((socket, _peer), alive) = (socket(), Arc::new(()));
    for _ in 0..50_000 {
        let waker = Waker::from(Arc::new(Holds(Arc::clone(&alive))));
        assert!(socket.poll_readable(&mut Context::from_waker(&waker)).is_pending());
    }
    assert!(Arc::strong_count(&alive) < 100, "{} are kept", Arc::strong_count(&alive));
}

#[sdev::test]
async fn a_call_that_would_block_does_not_hold_up_one_of_another_kind() {
    let (socket, mut peer) = socket();
    let never = socket.read_with(|_| Err::<(), _>(std::io::ErrorKind::WouldBlock.into()));
    let read = socket.read_with(|mut socket| socket.read(&mut [0]));
    let _peer = sdev::spawn(async move { peer.write_all(b"x").map(|()| peer) });
    let first = futures::future::select(Box::pin(never), Box::pin(read));
    assert!(matches!(
        timeout(LONG, first).await.unwrap(),
        futures::future::Either::Right((Ok(1), _))
    ));
}

#[test]
fn crowds_on_several_threads_miss_no_wake() {
    let (socket, mut peer) = socket();
    let socket = Arc::new(socket);
    let crowd = |socket: Arc<Async<UnixStream>>| async move {
        let read = async |socket: Arc<Async<_>>| (&*socket).read(&mut [0]).await.unwrap();
        let mut readers: JoinSet<_> = (0..100).map(|_| read(Arc::clone(&socket))).collect();
        while timeout(LONG, readers.join_next()).await.unwrap().is_some() {}
    };
    let threads = [(); 3].map(|()| Arc::clone(&socket));
    let threads = threads.map(|socket| std::thread::spawn(move || sdev::block_on(crowd(socket))));
    for _ in 0..60 {
        std::thread::sleep(MOMENT / 20);
        peer.write_all(&[0; 5]).unwrap();
    }
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}
