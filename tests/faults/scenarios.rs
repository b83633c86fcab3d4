//! Small programs that use each part of sdev. Whatever fails they try again, and they check that
//! nothing was lost on the way.

use std::cell::Cell;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::rc::Rc;
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use libc::*;
use sdev::event::{ChildEvents, Events, FileEvents, Loop, Mode, State};
use sdev::io::Async;
use sdev::net::{TcpListener, TcpStream, UdpSocket, UnixDatagram, UnixListener, UnixStream};
use sdev::process::{Change, Child, Command};
use sdev::signal::{Signal, Signals};
use sdev::task::{Handle, spawn_blocking};
use sdev::time::{Clock, interval, sleep, timeout};
use sdev::watch::Watcher;

use crate::injector::{forking, spared};
use crate::steps::{MOMENT, run, temporary_directory, transfer, twice, twice_bare, woken};
use crate::support::{self, on_drop};

pub type Scenario = fn() -> io::Result<()>;

/// Those that need nothing prepared, but for [`sources`].
pub const FUTURES: &[Scenario] = &[
    timers,
    pipes,
    tcp,
    datagrams,
    sockets_by_path,
    signals,
    children,
    children_that_stop_and_lead_groups,
    other_threads,
    file_changes,
];

fn raise(signal: Signal) {
    // SAFETY: `raise` takes only a number.
    assert_eq!(unsafe { libc::raise(signal.number()) }, 0);
}

pub async fn on_every_clock() {
    for clock in [Clock::Monotonic, Clock::Boottime, Clock::Realtime] {
        let start = clock.now();
        sleep(2 * MOMENT).clock(clock).unwrap().await;
        assert!(clock.now() >= start + 2 * MOMENT, "early on {clock:?}");
    }
}

pub fn timers() -> io::Result<()> {
    run(async {
        on_every_clock().await;
        let mut ticks = interval(MOMENT);
        for _ in 0..2 {
            assert!(ticks.tick().await <= std::time::Instant::now());
        }
        assert!(timeout(MOMENT, sleep(Duration::MAX)).await.is_err());
        Ok(())
    })
}

pub fn pipes() -> io::Result<()> {
    run(async {
        let (reader, writer) = twice(&[], async || {
            let (reader, writer) = spared(io::pipe)?;
            Ok((Async::new(reader)?, Async::new(writer)?))
        })
        .await?;
        twice(&[SYS_ppoll], async || writer.writable().await).await?;
        transfer(writer, reader, 100_000).await
    })
}

/// With a literal address, making a socket gives the bare errno, as std does.
const SOCKET: &[c_long] =
    &[SYS_socket, SYS_setsockopt, SYS_bind, SYS_listen, SYS_connect, SYS_accept4];

pub fn tcp() -> io::Result<()> {
    run(async {
        let listener = twice(SOCKET, async || TcpListener::bind("127.0.0.1:0").await).await?;
        let address = twice(&[SYS_getsockname], async || listener.local_addr()).await?;
        let (client, server) = twice(SOCKET, async || {
            let client = TcpStream::connect(address).await?;
            let from = spared(|| client.local_addr())?;
            loop {
                // An attempt that failed half way has left its connection in the queue.
                let (server, peer) = listener.accept().await?;
                if peer == from {
                    return Ok((client, server));
                }
            }
        })
        .await?;
        twice(&[SYS_setsockopt], async || client.set_nodelay(true)).await?;
        transfer(client, server, 1000).await
    })
}

pub fn datagrams() -> io::Result<()> {
    run(async {
        let mut buffer = [0; 8];
        let udp = twice(SOCKET, async || UdpSocket::bind("127.0.0.1:0").await).await?;
        let address = spared(|| udp.local_addr())?;
        twice(&[SYS_sendto], async || udp.send_to(b"udp", address).await).await?;
        let received = twice(&[SYS_recvfrom], async || udp.recv_from(&mut buffer).await).await?;
        assert_eq!(received, (3, address));

        let (near, far) = twice(&[SYS_socketpair], async || UnixDatagram::pair()).await?;
        twice(&[SYS_sendto], async || near.send(b"unix").await).await?;
        assert_eq!(twice(&[SYS_recvfrom], async || far.recv(&mut buffer).await).await?, 4);

        let (near, far) = twice(&[SYS_socketpair], async || UnixStream::pair()).await?;
        twice(&[SYS_getsockopt], async || near.peer_cred()).await?;
        transfer(near, far, 300_000).await
    })
}

pub fn sockets_by_path() -> io::Result<()> {
    let (directory, _removal) = temporary_directory();
    run(async {
        let path = directory.join("socket");
        let (client, server) = twice(SOCKET, async || {
            let _ = spared(|| std::fs::remove_file(&path));
            let listener = UnixListener::bind(&path)?;
            Ok((UnixStream::connect(&path).await?, listener.accept().await?.0))
        })
        .await?;
        let (slices, mut buffer) = ([IoSlice::new(b"into"); 200], [0; 4]);
        let send = async || (&client).write_vectored(&slices).await;
        assert_eq!(twice(&[SYS_sendmsg], send).await?, 800);
        assert_eq!(twice(&[SYS_recvfrom], async || server.peek(&mut [0; 8]).await).await?, 8);
        let receive = async || (&server).read_vectored(&mut [IoSliceMut::new(&mut buffer)]).await;
        assert_eq!((twice(&[SYS_readv], receive).await?, &buffer), (4, b"into"));
        Ok(())
    })
}

pub fn signals() -> io::Result<()> {
    run(async {
        let mut signals = twice(&[], async || Signals::new([Signal::USR1, Signal::HUP])).await?;
        for signal in [Signal::USR1, Signal::HUP] {
            // It comes while the listener waits.
            let sender = sdev::spawn(async move { raise(signal) });
            let info = woken(async || twice(&[], async || signals.recv().await).await).await;
            sender.abort();
            assert_eq!(info?.signal(), signal);
        }
        Ok(())
    })
}

/// What std's `spawn` does comes back as std gives it.
const STD: &[c_long] = &[SYS_pipe2, SYS_clone, SYS_clone3, SYS_openat];
const KILLS: &[c_long] = &[SYS_pidfd_send_signal, SYS_kill];

pub fn children() -> io::Result<()> {
    run(async {
        let mut command = Command::new("sh");
        command.args(["-c", "read word; echo $word; exit 42"]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = twice(STD, async || command.spawn()).await?;
        let (stdin, stdout) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
        let (mut stdin, mut stdout, mut line) = (stdin, stdout, [0; 8]);
        twice(&[SYS_write], async || stdin.write(b"word\n").await).await?;
        assert_eq!(twice(&[SYS_read], async || stdout.read(&mut line).await).await?, 5);
        let status = woken(async || twice(&[], async || child.wait().await).await).await?;
        assert_eq!(status.code(), Some(42));

        // It ends with its input, also if it cannot be killed.
        let mut command = Command::new("cat");
        let dropped = twice(STD, async || command.stdin(Stdio::piped()).spawn()).await?;
        twice(KILLS, async || dropped.signal(Signal::CONT)).await
    })
}

pub fn children_that_stop_and_lead_groups() -> io::Result<()> {
    run(async {
        let mut command = Command::new("cat");
        command.stdin(Stdio::piped()).process_group(0);
        let mut child = twice(STD, async || command.spawn()).await?;
        twice(KILLS, async || child.signal_group(Signal::CONT)).await?;
        let pid = child.id().cast_signed();
        // SAFETY: `kill` takes only numbers.
        let send = |signal| _ = spared(|| unsafe { kill(pid, signal) });
        // A stopped child would not end with its input.
        let resume = on_drop(|| send(SIGCONT));
        let change = woken(async || twice(&[], async || child.next_change().await).await);
        // It stops once the wait has begun.
        let (change, ()) = futures::future::join(change, async { send(SIGSTOP) }).await;
        assert_eq!(change?, Change::Stopped(Signal::STOP));
        drop(resume);
        twice(KILLS, async || child.kill()).await?;
        woken(async || twice(&[], async || child.wait().await).await).await.map(drop)
    })
}

/// The sweep is not on the main thread, so the child gets a thread for a parent. If a fault ended
/// that thread early, the child would be killed.
pub fn children_with_a_parent_death_signal() -> io::Result<()> {
    let threads = spared(support::threads);
    let result = run(async {
        let mut command = Command::new("cat");
        command.stdin(Stdio::piped()).parent_death_signal(Signal::KILL);
        let own = [STD, &[SYS_socketpair]].concat();
        let mut child = twice(&own, async || forking(|| command.spawn())).await?;
        sleep(5 * MOMENT).await;
        let status = woken(async || twice(&[], async || child.wait().await).await).await?;
        assert!(status.success(), "{status}");
        Ok(())
    });
    spared(|| {
        crate::sweep::reap();
        let start = std::time::Instant::now();
        while support::threads() > threads {
            assert!(start.elapsed() < Duration::from_secs(20), "the parent thread never ends");
            std::thread::sleep(MOMENT);
        }
    });
    result
}

pub fn output_and_pipes_of_children() -> io::Result<()> {
    run(async {
        let output = woken(async || {
            twice(STD, async || Command::new("echo").arg("word").output().await).await
        });
        assert_eq!(output.await?.stdout, b"word\n");

        let mut command = std::process::Command::new("cat");
        command.stdin(Stdio::piped());
        let take_pipe = async || {
            let mut child = Child::from_std(spared(|| command.spawn())?)?;
            OwnedFd::try_from(child.stdin.take().unwrap())
        };
        twice(&[], take_pipe).await.map(drop)
    })
}

pub fn other_threads() -> io::Result<()> {
    run(async {
        let handle = Handle::current()?;
        let mut job = spawn_blocking(move || handle.spawn(async { 42 }));
        let mut task = woken(async || Ok((&mut job).await?)).await?;
        assert_eq!(woken(async || Ok((&mut task).await?)).await?, 42);
        Ok(())
    })
}

pub fn file_changes() -> io::Result<()> {
    let (directory, _removal) = temporary_directory();
    run(async {
        let mut watcher = twice(&[], async || Watcher::new()).await?;
        for events in [FileEvents::ALL, FileEvents::CREATE] {
            twice(&[], async || watcher.add(&directory, events)).await?;
        }
        for file in ["a", "b"].map(|name| directory.join(name)) {
            spared(|| std::fs::write(&file, ""))?;
            assert_eq!(twice(&[SYS_read], async || watcher.recv().await).await?.path(), file);
        }
        assert!(watcher.remove(&directory));
        Ok(())
    })
}

/// One source of each kind. A failed iteration must lose none of their events.
pub fn sources() -> io::Result<()> {
    let (directory, _removal) = temporary_directory();
    let (reader, mut writer) = spared(io::pipe)?;
    let reader = Rc::new(reader);
    let child = spared(|| std::process::Command::new("true").spawn())?;
    let pid = child.id();
    let _reaping = on_drop(|| drop(spared(|| { child }.wait())));

    let calls = Rc::new(Cell::new(0));
    let counter = |weight: u32| {
        let calls = Rc::clone(&calls);
        move || {
            calls.set(calls.get() + weight);
            Ok(())
        }
    };
    let event_loop = twice_bare(Loop::new)?;
    let io = twice_bare(|| {
        let (count, pipe) = (counter(1), Rc::clone(&reader));
        let callback = move |_: &_, _| spared(|| (&*pipe).read_exact(&mut [0])).and(count());
        event_loop.add_io(Rc::clone(&reader), Events::IN, callback)
    })?;
    twice_bare(|| io.set_mode(Mode::Off))?;
    twice_bare(|| io.set_mode(Mode::On))?;
    let _time = twice_bare(|| {
        let count = counter(10);
        event_loop.add_time_relative(Clock::Boottime, MOMENT, MOMENT, move |_, _| count())
    })?;
    let signal = twice_bare(|| {
        let count = counter(100);
        event_loop.block_and_add_signal(Signal::WINCH, move |_, _| count())
    })?;
    twice_bare(|| signal.set_priority(sdev::Priority::IMPORTANT))?;
    let _child = twice_bare(|| {
        let count = counter(1000);
        event_loop.add_child(pid, ChildEvents::EXITED, move |_, _| count())
    })?;
    let _file = twice_bare(|| {
        let count = counter(10_000);
        event_loop.add_inotify(&directory, FileEvents::CREATE, move |_, _| count())
    })?;

    raise(Signal::WINCH);
    spared(|| writer.write_all(b"x").and(std::fs::write(directory.join("a"), "")))?;
    while calls.get() < 11_111 {
        twice_bare(|| event_loop.run(None))?;
        assert_eq!(event_loop.state(), State::Initial);
    }
    // A timeout that is no whole number of milliseconds takes another system call.
    twice_bare(|| event_loop.run(Some(MOMENT / 10)))?;
    assert_eq!(calls.get(), 11_111);
    Ok(())
}
