//! Random reads, writes, shutdowns and closes, on sdev's descriptors and on twins that are std's.
//! Both must give the same, and whoever waits must be woken once its twin is ready.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures::{AsyncRead, AsyncWrite};
use rustix::event::{PollFd, PollFlags, Timespec};
use sdev::io::Async;
use sdev::net::{TcpStream, UnixDatagram, UnixStream};
use sdev::task::yield_now;

use crate::LOOPBACK;
use crate::support::isolated;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Tcp,
    Unix,
    Datagram,
    Pipe,
}

enum Ours {
    Tcp(TcpStream),
    Unix(UnixStream),
    Datagram(UnixDatagram),
    Pipe(Async<File>),
}

impl Kind {
    fn pair(self) -> [OwnedFd; 2] {
        fn fds(pair: io::Result<(impl Into<OwnedFd>, impl Into<OwnedFd>)>) -> [OwnedFd; 2] {
            pair.map(|(one, other)| [one.into(), other.into()]).unwrap()
        }
        match self {
            Self::Tcp => {
                let listener = std::net::TcpListener::bind(LOOPBACK).unwrap();
                let client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
                let pair = [client, listener.accept().unwrap().0];
                pair.iter().for_each(|stream| stream.set_nodelay(true).unwrap());
                pair.map(Into::into)
            }
            Self::Unix => fds(std::os::unix::net::UnixStream::pair()),
            Self::Datagram => fds(std::os::unix::net::UnixDatagram::pair()),
            Self::Pipe => fds(io::pipe()),
        }
    }

    fn adopt(self, fd: OwnedFd) -> Ours {
        match self {
            Self::Tcp => Ours::Tcp(TcpStream::from_std(fd.into()).unwrap()),
            Self::Unix => Ours::Unix(UnixStream::from_std(fd.into()).unwrap()),
            Self::Datagram => Ours::Datagram(UnixDatagram::from_std(fd.into()).unwrap()),
            Self::Pipe => Ours::Pipe(Async::new(fd.into()).unwrap()),
        }
    }
}

impl Ours {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        reads: bool,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        match (self, reads) {
            (Self::Tcp(it), true) => Pin::new(it).poll_read(cx, buf),
            (Self::Tcp(it), false) => Pin::new(it).poll_write(cx, buf),
            (Self::Unix(it), true) => Pin::new(it).poll_read(cx, buf),
            (Self::Unix(it), false) => Pin::new(it).poll_write(cx, buf),
            (Self::Datagram(it), true) => it.poll_recv(cx, buf),
            (Self::Datagram(it), false) => it.poll_send(cx, buf),
            (Self::Pipe(it), true) => Pin::new(it).poll_read(cx, buf),
            (Self::Pipe(it), false) => Pin::new(it).poll_write(cx, buf),
        }
    }

    fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        match self {
            Self::Tcp(it) => it.shutdown(how),
            Self::Unix(it) => it.shutdown(how),
            Self::Datagram(it) => it.shutdown(how),
            Self::Pipe(_) => Err(io::Error::from_raw_os_error(libc::ENOTSOCK)),
        }
    }
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

struct End {
    ours: Ours,
    twin: File,
    /// Those who wait to read (`true`) or to write.
    waiters: Vec<(bool, Arc<Woken>)>,
    writes: usize,
}

impl End {
    fn twin_has(&self, flags: PollFlags) -> bool {
        let mut fds = [PollFd::new(&self.twin, flags)];
        rustix::event::poll(&mut fds, Some(&Timespec::default())).unwrap();
        fds[0].revents().intersects(flags)
    }

    /// `None` if it would block.
    fn transfer_twin(&mut self, reads: bool, buf: &mut [u8]) -> Option<io::Result<usize>> {
        match if reads { self.twin.read(buf) } else { self.twin.write(buf) } {
            // This is what a blocking call gives after a datagram socket's shutdown.
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                (reads && self.twin_has(PollFlags::RDHUP)).then_some(Ok(0))
            }
            result => Some(result),
        }
    }

    async fn transfer(&mut self, reads: bool, mut buf: Vec<u8>, case: &str) {
        let mut twin_buf = buf.clone();
        let expected = self.transfer_twin(reads, &mut twin_buf);
        let woken = Arc::<Woken>::default();
        let waker = Waker::from(Arc::clone(&woken));
        let mut poll = || self.ours.poll(&mut Context::from_waker(&waker), reads, &mut buf);
        let mut got = poll();
        if got.is_pending() && expected.is_some() {
            let is_woken = eventually(|| woken.0.load(SeqCst)).await;
            assert!(is_woken, "{case}: no wake, where std gives {expected:?}");
            got = poll();
        }
        let outcome = |result: io::Result<usize>| result.map_err(|error| error.raw_os_error());
        match got {
            Poll::Ready(got) => assert_eq!(Some(outcome(got)), expected.map(outcome), "{case}"),
            Poll::Pending => {
                assert!(expected.is_none(), "{case}: it waits, where std gives {expected:?}");
                self.waiters.push((reads, woken));
            }
        }
        assert!(buf == twin_buf, "{case}: the bytes differ");
    }

    fn owes_a_wake(&self) -> bool {
        self.waiters.iter().filter(|(_, woken)| !woken.0.load(SeqCst)).any(|&(reads, _)| {
            let ready = if reads { PollFlags::IN | PollFlags::RDHUP } else { PollFlags::OUT };
            self.twin_has(ready | PollFlags::ERR | PollFlags::HUP)
        })
    }
}

async fn eventually(holds: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !holds() && start.elapsed() < Duration::from_secs(10) {
        yield_now().await;
    }
    holds()
}

async fn run(kind: Kind, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let pairs = kind.pair().into_iter().zip(kind.pair());
    let mut ends = Vec::from_iter(pairs.map(|(ours, twin)| {
        rustix::io::ioctl_fionbio(&twin, true).unwrap();
        Some(End { ours: kind.adopt(ours), twin: twin.into(), waiters: Vec::new(), writes: 0 })
    }));
    for step in 0..60 {
        let (case, side) = (format!("{kind:?}, seed {seed}, step {step}"), random.usize(..2));
        let Some(end) = &mut ends[side] else { continue };
        // How TCP fills its buffers depends on timing, so it stays within its first window.
        let longest =
            if kind == Kind::Tcp { 1000 } else { [100, 5000, 100_000][random.usize(..3)] };
        let mut buf = vec![random.u8(..); random.usize(1..longest)];
        buf[0] = step;
        match random.u8(..100) {
            0..40 if kind != Kind::Pipe || side == 0 => end.transfer(true, buf, &case).await,
            40..80
                if (kind != Kind::Pipe || side == 1) && (kind != Kind::Tcp || end.writes < 8) =>
            {
                end.writes += 1;
                end.transfer(false, buf, &case).await;
            }
            80..83 => {
                let how = [Shutdown::Read, Shutdown::Write, Shutdown::Both][random.usize(..3)];
                let twin =
                    std::net::TcpStream::from(end.twin.as_fd().try_clone_to_owned().unwrap());
                let errno = |result: io::Result<()>| result.map_err(|error| error.raw_os_error());
                assert_eq!(errno(end.ours.shutdown(how)), errno(twin.shutdown(how)), "{case}");
            }
            83 => ends[side] = None,
            _ => {
                yield_now().await;
                let is_settled = eventually(|| !ends.iter().flatten().any(End::owes_a_wake)).await;
                assert!(is_settled, "{case}: a missed wake");
            }
        }
    }
}

/// In a process of its own, since another test's child would keep a closed socket open for a moment.
#[test]
fn sockets_and_pipes_give_what_std_s_give_and_miss_no_wake() {
    let seeds = std::env::var("SDEV_TEST_SEEDS").map_or(300, |count| count.parse().unwrap());
    isolated(|| {
        for kind in [Kind::Tcp, Kind::Unix, Kind::Datagram, Kind::Pipe] {
            (0..seeds).for_each(|seed| sdev::block_on(run(kind, seed)));
        }
    });
}
