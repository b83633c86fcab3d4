//! The kinds of work. Each goes on until `end`, checks what it gets, and returns once its books
//! balance. Anything that is lost keeps it from returning.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;
use std::rc::Rc;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use futures::executor::block_on;
use futures::{AsyncReadExt, AsyncWriteExt, SinkExt, StreamExt};
use sdev::net::{TcpListener, TcpStream};
use sdev::process::Command;
use sdev::signal::{Signal, Signals};
use sdev::task::{Builder, Handle, JoinHandle, spawn_blocking};
use sdev::time::{sleep, sleep_until, timeout};
use sdev::{Priority, spawn};

/// Keeps the threads from taking all of a small machine.
const BREATH: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Count(Cell<u64>);

impl Count {
    fn add(&self, more: u64) {
        self.0.set(self.get() + more);
    }

    fn get(&self) -> u64 {
        self.0.get()
    }
}

impl std::fmt::Debug for Count {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.get().fmt(f)
    }
}

#[derive(Debug, Default)]
pub struct Totals {
    connections_made: Count,
    connections_served: Count,
    bytes_sent: Count,
    bytes_echoed: Count,
    timers_fired: Count,
    timers_cancelled: Count,
    exit_statuses: Count,
    children_dropped: Count,
    signals: Count,
    messages_from_threads: Count,
    spawns_from_threads: Count,
    blocking_jobs: Count,
}

impl Totals {
    pub fn assert_all_were_busy(&self) {
        assert!(!format!("{self:?}").contains(": 0"), "{self:?}");
    }
}

pub async fn join_all(tasks: impl Iterator<Item = JoinHandle<()>>) {
    for task in tasks.collect::<Vec<_>>() {
        task.await.unwrap();
    }
}

/// Up to ten seconds, and not past `end`.
fn some_time(end: Instant) -> Duration {
    let time = Duration::from_micros(fastrand::u64(..10_000_000));
    time.min(end.saturating_duration_since(Instant::now()))
}

/// An echo server, and its clients' first connections.
pub struct Network {
    address: SocketAddr,
    server: JoinHandle<()>,
    streams: Vec<TcpStream>,
}

impl Network {
    pub async fn connect(connections: u64, totals: &Rc<Totals>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, totals) = (listener.local_addr().unwrap(), Rc::clone(totals));
        // There are more clients than the kernel queues. On a slow machine, a server that waited for
        // its turn among all the timers would leave that queue full until some of them gave up.
        let server = Builder::new().priority(Priority::IMPORTANT).spawn(async move {
            loop {
                let stream = listener.accept().await.unwrap().0;
                Builder::new().priority(Priority::NORMAL).spawn(echo(stream, Rc::clone(&totals)));
            }
        });
        let mut streams = Vec::new();
        for _ in 0..connections {
            streams.push(TcpStream::connect(address).await.unwrap());
        }
        Self { address, server, streams }
    }

    pub async fn run(self, end: Instant, totals: &Rc<Totals>) {
        let Self { address, server, streams } = self;
        let clients = streams.into_iter().map(|stream| {
            let totals = Rc::clone(totals);
            spawn(async move {
                converse(stream, end, &totals).await;
                while Instant::now() < end {
                    converse(TcpStream::connect(address).await.unwrap(), end, &totals).await;
                }
            })
        });
        join_all(clients).await;
        server.abort();
        assert!(server.await.unwrap_err().is_cancelled());
        assert_eq!(totals.connections_made.get(), totals.connections_served.get());
        assert_eq!(totals.bytes_sent.get(), totals.bytes_echoed.get());
    }
}

/// The server hangs up first, so that closed connections do not use up the machine's ports.
async fn echo(stream: TcpStream, totals: Rc<Totals>) {
    let mut length = [0; 8];
    (&stream).read_exact(&mut length).await.unwrap();
    let message = (&stream).take(u64::from_ne_bytes(length));
    totals.bytes_echoed.add(futures::io::copy(message, &mut &stream).await.unwrap());
    totals.connections_served.add(1);
}

async fn converse(stream: TcpStream, end: Instant, totals: &Totals) {
    // A few are large enough to fill the buffers.
    let length = fastrand::usize(1..if fastrand::u32(..500) == 0 { 4 << 20 } else { 4 << 10 });
    let mut pattern = [0; 251];
    fastrand::fill(&mut pattern);
    let message = &pattern.repeat(length / pattern.len() + 1)[..length];
    let (first, second) = message.split_at(fastrand::usize(..length));
    let send = async {
        (&stream).write_all(&(length as u64).to_ne_bytes()).await.unwrap();
        (&stream).write_all(first).await.unwrap();
        sleep(some_time(end)).await;
        (&stream).write_all(second).await.unwrap();
    };
    let (mut reader, mut answer) = (&stream, Vec::new());
    futures::join!(send, reader.read_to_end(&mut answer)).1.unwrap();
    assert!(answer == message, "{} bytes came back for {length}", answer.len());
    totals.bytes_sent.add(length as u64);
    totals.connections_made.add(1);
}

pub async fn timers(count: u64, end: Instant, totals: &Rc<Totals>) {
    let sleepers = (0..count).map(|index| {
        let totals = Rc::clone(totals);
        // Some take another run queue.
        let priority = if index % 100 == 1 { Priority::IMPORTANT } else { Priority::NORMAL };
        Builder::new().priority(priority).spawn(async move {
            loop {
                let (start, time) = (Instant::now(), some_time(end));
                match index % 4 {
                    0 => {
                        timeout(time, sleep(Duration::from_secs(100_000))).await.unwrap_err();
                        totals.timers_cancelled.add(1);
                    }
                    1 => sleep(time).accuracy(Duration::from_millis(1)).await,
                    2 => sleep_until(start + time).await,
                    _ => sleep(time).await,
                }
                let now = Instant::now();
                assert!(now >= start + time, "{time:?} ended after {:?}", now - start);
                totals.timers_fired.add(1);
                if now >= end {
                    return;
                }
            }
        })
    });
    join_all(sleepers).await;
}

pub async fn children(end: Instant, totals: &Totals) {
    let parent = async || {
        loop {
            let code = fastrand::u8(..);
            let script = format!("echo {code}; exit {code}");
            let output = Command::new("sh").args(["-c", &script]).output().await.unwrap();
            assert_eq!(output.status.code(), Some(code.into()));
            assert_eq!(output.stdout, format!("{code}\n").as_bytes());

            let cat = || Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
            let (mut killed, dropped) = (cat(), cat());
            killed.kill().unwrap();
            assert_eq!(killed.wait().await.unwrap().signal(), Some(libc::SIGKILL));
            drop(dropped);
            totals.exit_statuses.add(2);
            totals.children_dropped.add(1);
            if Instant::now() >= end {
                return;
            }
            sleep(50 * BREATH).await;
        }
    };
    futures::join!(parent(), parent(), parent());
}

pub fn signal() -> Signal {
    Signal::try_from(libc::SIGRTMIN()).unwrap()
}

/// Each signal carries its number in the series. Any thread may take one, so they can overtake.
pub async fn signals(end: Instant, totals: &Totals) {
    const BURST: i32 = 200;
    let mut listener = Signals::new([signal()]).unwrap();
    let (order, orders) = mpsc::channel();
    let sender = thread::spawn(move || {
        for value in orders.iter().flatten() {
            let value = libc::sigval { sival_ptr: std::ptr::without_provenance_mut(value) };
            let pid = std::process::id().cast_signed();
            // SAFETY: the pointer is only a number.
            while unsafe { libc::sigqueue(pid, signal().number(), value) } != 0 {
                // The kernel's queue is shared with the user's other processes.
                assert_eq!(std::io::Error::last_os_error().raw_os_error(), Some(libc::EAGAIN));
                thread::sleep(BREATH);
            }
        }
    });
    for first in (0..i32::MAX).step_by(BURST as usize) {
        let mut missing: BTreeSet<_> = (first..first + BURST).collect();
        order.send(first as usize..(first + BURST) as usize).unwrap();
        while !missing.is_empty() {
            let value = listener.recv().await.unwrap().value();
            assert!(missing.remove(&value), "signal {value} came twice");
            totals.signals.add(1);
        }
        if Instant::now() >= end {
            break;
        }
        sleep(50 * BREATH).await;
    }
    drop(order);
    sender.join().unwrap();
    assert!(futures::poll!(listener.next()).is_pending());
}

pub async fn threads(end: Instant, totals: &Totals) {
    let partner = async || {
        let (mut sender, mut messages) = futures::channel::mpsc::channel(0);
        let handle = Handle::current().unwrap();
        let thread = thread::spawn(move || {
            for number in 0..u64::MAX {
                assert_eq!(block_on(handle.spawn(async move { number })).unwrap(), number);
                block_on(sender.send(number)).unwrap();
                if Instant::now() >= end {
                    return number + 1;
                }
                thread::sleep(BREATH);
            }
            unreachable!("the soak ends first");
        });
        let mut received = 0;
        while let Some(number) = messages.next().await {
            assert_eq!(spawn_blocking(move || number).await.unwrap(), received);
            received += 1;
            totals.messages_from_threads.add(1);
            totals.blocking_jobs.add(1);
        }
        totals.spawns_from_threads.add(thread.join().unwrap());
    };
    futures::join!(partner(), partner());
    assert_eq!(totals.messages_from_threads.get(), totals.spawns_from_threads.get());
}
