//! A descriptor that is moved to, shared with and dropped on other threads.

use std::io::{Read, Write};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt, FutureExt, poll};
use sdev::process::Command;
use sdev::time::sleep;

use crate::support::{isolated, isolated_within, open_descriptors};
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
        let threads = [
            scope.spawn(|| std::io::copy(&mut (&peer).take(4_000_000), &mut &peer).map(drop)),
            scope.spawn(|| sdev::block_on((&socket).write_all(&sent))),
            scope.spawn(|| sdev::block_on((&socket).read_exact(&mut echoed))),
        ];
        threads.into_iter().for_each(|thread| thread.join().unwrap().unwrap());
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

#[test]
fn what_is_made_under_another_executor_fails_rather_than_wait_for_ever() {
    isolated_within(Duration::from_secs(20), || {
        let errors = futures::executor::block_on(async {
            let mut child = Command::new("sleep").arg("60").kill_on_drop(true).spawn().unwrap();
            let waited = child.wait().await.unwrap_err();
            let (mut socket, _peer) = socket();
            [waited, socket.read(&mut [0]).await.unwrap_err()]
        });
        for error in errors {
            assert!(error.to_string().contains("this thread has no sdev loop"), "{error}");
        }
    });
}

#[test]
fn before_its_loop_has_run_it_can_be_probed_and_can_wait_on_one_that_the_program_holds() {
    let (mut socket, mut peer) = socket();
    assert!(socket.read(&mut [0]).now_or_never().is_none());
    let _held = sdev::event::Loop::thread_default().unwrap();
    assert!(futures::executor::block_on(async { poll!(socket.read(&mut [0])) }).is_pending());
    peer.write_all(b"x").unwrap();
    assert_eq!(sdev::block_on(socket.read(&mut [0])).unwrap(), 1);
}

#[test]
fn a_thread_that_only_makes_sockets_keeps_nothing_of_those_that_it_gave_away() {
    let sources = || sdev::runtime::dump().matches("async io").count();
    for _ in 0..100 {
        let given = socket();
        thread::spawn(|| drop(given)).join().unwrap();
    }
    assert_eq!(sources(), 1, "only the last can be left");
}
