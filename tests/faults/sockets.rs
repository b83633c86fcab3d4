//! Scenarios for sockets and passed descriptors.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use futures::{AsyncReadExt, StreamExt};
use libc::*;
use sdev::event::Events;
use sdev::io::{Async, Fifo};
use sdev::net::{TcpSocket, UdpSocket, UnixDatagram, UnixStream, lookup_host};
use sdev::task::{JoinSet, yield_now};

use crate::injector::spared;
use crate::scenarios::Scenario;
use crate::steps::{run, temporary_directory, transfer, twice};
use crate::sweep::sweep_in;

fn sweep(scenario: Scenario, expected: &'static [c_long]) {
    sweep_in(|| Ok(()), scenario, expected);
}

fn passing() -> io::Result<()> {
    run(async {
        let buf = &mut [0; 8];
        let (near, far) = twice(&[SYS_socketpair], async || UnixStream::pair()).await?;
        let (one, other) = twice(&[SYS_socketpair], async || UnixDatagram::pair()).await?;
        twice(&[SYS_setsockopt], async || other.set_passcred(true)).await?;
        let fds = [near.as_fd(), one.as_fd()];
        twice(&[SYS_sendmsg], async || near.send_with_fds(b"x", &fds).await).await?;
        twice(&[SYS_sendmsg], async || one.send_with_fds(b"x", &fds).await).await?;
        assert_eq!(twice(&[SYS_ppoll], async || far.ready(Events::IN).await).await?, Events::IN);
        let received = twice(&[SYS_recvmsg], async || far.recv_with_fds(buf).await).await?;
        assert_eq!(received.into_fds().len(), 2);
        let received = twice(&[SYS_recvmsg], async || other.recv_with_fds(buf).await).await?;
        assert!(received.cred().is_some() && received.into_fds().len() == 2);
        Ok(())
    })
}

#[test]
fn passed_descriptors_and_credentials() {
    sweep(passing, &[SYS_sendmsg, SYS_recvmsg, SYS_setsockopt, SYS_ppoll]);
}

fn setting_up() -> io::Result<()> {
    const OWN: &[c_long] =
        &[SYS_socket, SYS_setsockopt, SYS_getsockopt, SYS_bind, SYS_listen, SYS_connect];
    run(async {
        let listener = twice(OWN, async || {
            let socket = TcpSocket::new_v4()?;
            socket.set_reuseaddr(!socket.reuseaddr()?)?;
            socket.bind(([127, 0, 0, 1], 0).into())?;
            socket.listen(8)
        })
        .await?;
        let (address, mut incoming) = (spared(|| listener.local_addr())?, listener.into_incoming());
        let (client, server) = twice(&[OWN, &[SYS_accept4]].concat(), async || {
            let client = TcpSocket::new_v4()?.connect(address).await?;
            loop {
                // An attempt that failed half way has left its connection in the queue.
                let server = incoming.next().await.unwrap()?;
                if spared(|| server.peer_addr().ok() == client.local_addr().ok()) {
                    return Ok((client, server));
                }
            }
        })
        .await?;
        let ((_reader, writer), (reader, _writer)) = (client.into_split(), server.into_split());
        transfer(writer, reader, 1000).await?;
        twice(&[], async || lookup_host("[fe80::1%lo]:80").await).await.map(drop)
    })
}

#[test]
fn a_socket_that_is_set_up_and_split() {
    sweep(setting_up, &[SYS_getsockopt, SYS_listen, SYS_connect, SYS_shutdown, SYS_ioctl]);
}

fn fifo() -> io::Result<()> {
    let (directory, _removal) = temporary_directory();
    let path = directory.join("fifo");
    spared(|| rustix::fs::mkfifoat(rustix::fs::CWD, &path, 0o600.into()))?;
    run(async {
        let mut reader = twice(&[], async || Fifo::open_reader(&path)).await?;
        let mut writer = twice(&[], async || Fifo::open_writer(&path).await).await?;
        twice(&[SYS_write], async || futures::AsyncWriteExt::write(&mut writer, b"x").await)
            .await?;
        drop(writer);
        for expected in [1, 0] {
            assert_eq!(
                twice(&[SYS_read, SYS_ppoll], async || reader.read(&mut [0]).await).await?,
                expected
            );
        }
        Ok(())
    })
}

#[test]
fn a_fifo() {
    sweep(fifo, &[SYS_openat, SYS_fstat, SYS_ppoll, SYS_read]);
}

/// Whatever fails while a crowd takes turns, each gets its datagram.
fn crowd() -> io::Result<()> {
    const OWN: &[c_long] = &[SYS_socket, SYS_bind, SYS_sendto, SYS_recvfrom];
    run(async {
        let socket = Rc::new(twice(OWN, async || UdpSocket::bind("127.0.0.1:0").await).await?);
        let address = spared(|| socket.local_addr())?;
        let receive = async |socket: Rc<UdpSocket>| {
            twice(OWN, async || socket.recv_message(&mut [0]).await).await
        };
        let mut crowd: JoinSet<_> = (0..6).map(|_| receive(Rc::clone(&socket))).collect();
        yield_now().await;
        for _ in 0..6 {
            twice(OWN, async || socket.send_to(b"xy", address).await).await?;
        }
        while let Some(received) = crowd.join_next().await {
            assert!(received??.0.is_truncated());
        }
        Ok(())
    })
}

#[test]
fn a_crowd_on_one_socket() {
    sweep(crowd, &[SYS_recvfrom, SYS_ppoll]);
}

/// `Async` checks that a reader of the program's own keeps its descriptor.
fn own_reader() -> io::Result<()> {
    struct Reader(io::PipeReader);
    impl AsFd for Reader {
        fn as_fd(&self) -> BorrowedFd<'_> {
            self.0.as_fd()
        }
    }
    impl Read for Reader {
        fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
            self.0.read(buf)
        }
    }
    run(async {
        let open = async || {
            spared(io::pipe).and_then(|(it, writer)| Ok((Async::new(Reader(it))?, writer)))
        };
        let (mut reader, mut writer) = twice(&[], open).await?;
        let _writing = JoinSet::from_iter([async move { spared(|| writer.write_all(b"x")) }]);
        assert_eq!(twice(&[SYS_read], async || reader.read(&mut [0]).await).await?, 1);
        Ok(())
    })
}

#[test]
fn a_reader_of_the_program_s_own() {
    sweep(own_reader, &[SYS_fstat, SYS_read]);
}
