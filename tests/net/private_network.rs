//! Silent addresses and a silent name server, in namespaces that have nothing but loopback.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};
use std::{fs, io};

use futures::future::join_all;
use sdev::net::{TcpListener, TcpSocket, TcpStream, UdpSocket, lookup_host};
use sdev::task::spawn_blocking;
use sdev::time::{sleep, timeout};

use crate::MOMENT;
use crate::namespaces::{checked, hide, unshare};
use crate::support::{open_descriptors, single_threaded, skip};

fn isolate() -> io::Result<()> {
    unshare(libc::CLONE_NEWNET)?;
    hide(&[c"/etc", c"/run"])?;
    fs::write("/etc/nsswitch.conf", "hosts: files dns\n")?;
    fs::write("/etc/host.conf", "multi on\n")?;
    fs::write("/etc/hosts", "127.0.0.2 both.test\n127.0.0.3 both.test\n")?;
    fs::write("/etc/resolv.conf", "nameserver 127.0.0.1\noptions timeout:1 attempts:1\n")?;
    let socket = std::os::unix::net::UnixDatagram::unbound()?;
    // SAFETY: it holds only integers and raw pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    (request.ifr_name[0], request.ifr_name[1]) = (b'l' as _, b'o' as _);
    request.ifr_ifru.ifru_flags = libc::IFF_UP as _;
    // SAFETY: this request takes a pointer to an `ifreq`, which outlives the call.
    checked(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &raw const request) })
}

fn in_private_network(body: impl AsyncFnOnce()) {
    single_threaded(|| match isolate() {
        Ok(()) => sdev::block_on(body()),
        Err(error) => skip(&format!("cannot make namespaces: {error}")),
    });
}

/// A listener whose queue is full, so that further attempts get no answer.
async fn silent(address: SocketAddr) -> (TcpListener, TcpStream) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(address).unwrap();
    let listener = socket.listen(0).unwrap();
    let filler = TcpStream::connect(address).await.unwrap();
    sleep(MOMENT).await;
    (listener, filler)
}

#[test]
fn a_silent_address_is_joined_by_the_next_after_a_quarter_of_a_second() {
    in_private_network(async || {
        let found: Vec<_> = lookup_host("both.test:7000").await.unwrap().collect();
        let _listeners = (silent(found[0]).await, TcpListener::bind(found[1]).await.unwrap());
        let (before, start) = (open_descriptors(), Instant::now());
        let stream = timeout(Duration::from_secs(20), TcpStream::connect("both.test:7000")).await;
        assert!(start.elapsed() >= Duration::from_millis(250));
        assert_eq!(stream.unwrap().unwrap().peer_addr().unwrap(), found[1]);
        assert_eq!(open_descriptors(), before);
    });
}

#[test]
fn a_slow_address_still_wins_when_the_next_refuses() {
    in_private_network(async || {
        let addresses = ["127.0.0.2:7000", "127.0.0.3:7000"].map(|it| it.parse().unwrap());
        let (listener, _filler) = silent(addresses[0]).await;
        let mut connect = Box::pin(TcpStream::connect(&addresses[..]));
        assert!(timeout(Duration::from_millis(400), &mut connect).await.is_err());
        listener.accept().await.unwrap();
        assert_eq!(connect.await.unwrap().peer_addr().unwrap(), addresses[0]);
    });
}

#[test]
fn a_zone_is_the_name_or_the_index_of_an_interface() {
    in_private_network(async || {
        let expected: SocketAddr = "[fe80::1%1]:80".parse().unwrap();
        assert!(lookup_host("[fe80::1%lo]:80").await.unwrap().eq([expected]));
        assert!(lookup_host(("fe80::1%lo", 80)).await.unwrap().eq([expected]));
        assert!(lookup_host(("fe80::1%1", 80)).await.unwrap().eq([expected]));
        let error = lookup_host("[fe80::1%none]:80").await.unwrap_err().to_string();
        assert!(error.starts_with("cannot find the network interface \"none\""), "{error}");
        TcpSocket::new_v4().unwrap().bind_device(Some(b"lo")).unwrap();
    });
}

#[test]
fn abandoned_lookups_hold_up_no_job_and_those_that_have_not_begun_never_do() {
    in_private_network(async || {
        let server = UdpSocket::bind("127.0.0.1:53").await.unwrap();
        let lookup = |n| timeout(5 * MOMENT, lookup_host((format!("h{n}.test."), 80)));
        assert!(join_all((0..1600).map(lookup)).await.iter().all(Result::is_err));
        // Those that have begun take a second to give up.
        timeout(Duration::from_millis(800), spawn_blocking(|| ())).await.unwrap().unwrap();

        // It is queued behind all the abandoned ones, which would take many seconds.
        timeout(Duration::from_secs(5), lookup_host("both.test:80")).await.unwrap().unwrap();
        while server.try_recv(&mut [0]).is_ok() {}
        assert!(timeout(10 * MOMENT, server.recv(&mut [0])).await.is_err(), "a query came late");
    });
}
