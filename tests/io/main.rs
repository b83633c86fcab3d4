//! `sdev::io`: `Async` and the standard streams.

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code)]
#[path = "../faults/namespaces.rs"]
mod namespaces;

mod adapter;
mod changes;
mod copying;
mod fifo;
mod moving;
mod stdio;
mod swapping;
mod waiters;

use std::os::unix::net::UnixStream;
use std::time::Duration;

use sdev::io::{Async, Fifo, Stderr, Stdin, Stdout};

const MOMENT: Duration = Duration::from_millis(20);

/// A socket on this thread's loop, and its blocking peer.
fn socket() -> (Async<UnixStream>, UnixStream) {
    let (ours, peer) = UnixStream::pair().unwrap();
    (Async::new(ours).unwrap(), peer)
}

#[test]
fn handles_and_their_futures_can_cross_threads() {
    fn check<T: Send + Sync + Unpin>() {}
    fn send(_: impl Send) {}
    check::<(Async<UnixStream>, Fifo, Stdin, Stdout, Stderr)>();
    let (socket, _peer) = socket();
    send((socket.readable(), socket.writable(), socket.read_with(|_| Ok(()))));
    send((socket.ready(sdev::event::Events::IN), Fifo::open_writer("")));
    send(sdev::io::copy_bidirectional(&mut &socket, &mut &socket));
}
