//! A descriptor that is moved to, shared with and dropped on other threads.

use std::io::{Read, Write};
use std::sync::mpsc;
use std::thread;

use futures::{AsyncReadExt, AsyncWriteExt, poll};
use sdev::time::sleep;

use crate::support::{isolated, open_descriptors};
use crate::{MOMENT, socket};

#[test]
fn it_moves_while_its_first_loop_stands_still() {
    let (mut socket, mut peer) = socket();
    sdev::block_on(async { assert!(poll!(socket.read(&mut [0])).is_pending()) });
    let reader = thread::spawn(move || {
        sdev::block_on(async {
            sdev::spawn(async move { peer.write_all(b"x").unwrap() });
            socket.read(&mut [0]).await.unwrap()
        })
    });
    assert_eq!(reader.join().unwrap(), 1);
}

#[sdev::test]
async fn it_outlives_the_thread_that_made_it() {
    let (mut socket, mut peer) = thread::spawn(socket).join().unwrap();
    sdev::spawn(async move { peer.write_all(b"x").unwrap() });
    assert_eq!(socket.read(&mut [0]).await.unwrap(), 1);
}

#[test]
fn one_thread_reads_while_another_writes() {
    let sent: Vec<u8> = (0..4_000_000u32).map(|at| (at % 251) as u8).collect();
    let mut echoed = vec![0; sent.len()];
    let (socket, peer) = socket();
    thread::scope(|scope| {
        scope.spawn(|| std::io::copy(&mut (&peer).take(4_000_000), &mut &peer).unwrap());
        scope.spawn(|| sdev::block_on((&socket).write_all(&sent)).unwrap());
        scope.spawn(|| sdev::block_on((&socket).read_exact(&mut echoed)).unwrap());
    });
    assert!(echoed == sent);
}

#[test]
fn readers_on_several_threads_miss_no_wake() {
    const ROUNDS: usize = 2000;
    let (socket, mut peer) = socket();
    let echo = async || {
        let mut count = 0;
        while (&socket).read(&mut [0]).await.unwrap() == 1 {
            (&socket).write_all(b"x").await.unwrap();
            count += 1;
        }
        count
    };
    thread::scope(|scope| {
        let readers = [(); 3].map(|()| scope.spawn(|| sdev::block_on(echo())));
        for _ in 0..ROUNDS {
            peer.write_all(b"x").unwrap();
            peer.read_exact(&mut [0]).unwrap();
        }
        peer.shutdown(std::net::Shutdown::Write).unwrap();
        assert_eq!(readers.map(|it| it.join().unwrap()).iter().sum::<usize>(), ROUNDS);
    });
}

#[test]
fn dropped_on_another_thread_it_frees_its_number_and_its_loop() {
    isolated(|| {
        let before = open_descriptors();
        sdev::block_on(async {
            let old = socket();
            thread::spawn(|| drop(old)).join().unwrap();
            // It gets the same number, before the loop has heard of the drop.
            let (mut socket, mut peer) = socket();
            sdev::spawn(async move {
                sleep(MOMENT).await;
                peer.write_all(b"x").unwrap();
            });
            assert_eq!(socket.read(&mut [0]).await.unwrap(), 1);
        });
        assert_eq!(open_descriptors(), before);
    });
}

#[test]
fn it_returns_to_a_loop_that_has_not_heard_that_it_left() {
    let (mut socket, mut peer) = socket();
    let (sender, returned) = mpsc::channel();
    thread::spawn(move || {
        sdev::block_on(async { assert!(poll!(socket.read(&mut [0])).is_pending()) });
        sender.send(socket).unwrap();
    });
    let mut socket = returned.recv().unwrap();
    sdev::block_on(async {
        sdev::spawn(async move {
            sleep(MOMENT).await;
            peer.write_all(b"x").unwrap();
        });
        assert_eq!(socket.read(&mut [0]).await.unwrap(), 1);
    });
}

#[test]
fn waiting_on_a_thread_without_a_loop_is_an_error_that_says_so() {
    let (mut socket, _peer) = socket();
    let waiter = thread::spawn(move || futures::executor::block_on(socket.read(&mut [0])));
    let error = waiter.join().unwrap().unwrap_err();
    assert!(error.to_string().contains("this thread has no sdev loop"), "{error}");
}
