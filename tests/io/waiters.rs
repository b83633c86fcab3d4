//! Several tasks on one descriptor.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::rc::Rc;

use futures::{AsyncReadExt, AsyncWriteExt, poll};
use sdev::io::Async;
use sdev::task::{JoinSet, spawn_blocking, yield_now};

use crate::socket;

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
