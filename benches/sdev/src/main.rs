//! sdev, with its default settings.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use sdev::net::{TcpListener, TcpStream, UdpSocket};
use sdev::signal::{Signal, Signals};
use sdev::{Priority, fs, task};
use workloads::tasks::{self, Buffer, FullRuntime, Runtime};
use workloads::{Job, files};

fn main() {
    let job = Job::from_args();
    if job.workload.is_on_files() {
        // As under `#[sdev::main]`, where the shutdown waits for writes.
        sdev::runtime::Builder::new().run(files::run::<Sdev>(job)).expect("run the loop");
    } else {
        tasks::run_full::<Sdev>(job);
    }
}

struct Sdev;

impl Runtime for Sdev {
    type Stream = TcpStream;

    fn spawn<T: 'static>(task: impl Future<Output = T> + 'static) -> impl Future<Output = T> {
        let mut handle = sdev::spawn(task);
        poll_fn(move |context| Pin::new(&mut handle).poll(context).map(Result::unwrap))
    }

    fn detach(task: impl Future<Output = ()> + 'static) {
        sdev::spawn(task);
    }

    fn detach_urgent(task: impl Future<Output = ()> + 'static) {
        task::Builder::new().priority(Priority::IMPORTANT).spawn(task);
    }

    fn yield_now() -> impl Future<Output = ()> {
        task::yield_now()
    }

    fn sleep(duration: Duration) -> impl Future {
        sdev::time::sleep(duration)
    }

    fn sleep_exactly(duration: Duration) -> impl Future {
        sdev::time::sleep(duration).accuracy(Duration::from_micros(1))
    }

    fn timeout(duration: Duration, future: impl Future<Output = ()>) -> impl Future {
        sdev::time::timeout(duration, future)
    }

    fn adopt(stream: std::net::TcpStream) -> TcpStream {
        TcpStream::from_std(stream).expect("register a socket")
    }

    async fn read(stream: &mut TcpStream, mut buffer: Buffer) -> (usize, Buffer) {
        (stream.read(&mut buffer).await.expect("read"), buffer)
    }

    async fn write_all(stream: &mut TcpStream, buffer: Buffer, length: usize) -> Buffer {
        stream.write_all(&buffer[..length]).await.expect("write");
        buffer
    }

    fn listen_for_usr1() -> impl AsyncFnMut() + 'static {
        let mut signals = Signals::new([Signal::USR1]).expect("listen");
        async move || {
            signals.recv().await.expect("receive a signal");
        }
    }

    fn start_child(
        program: &'static str,
        stdin: Stdio,
    ) -> impl Future<Output = ExitStatus> + 'static {
        let mut child =
            sdev::process::Command::new(program).stdin(stdin).spawn().expect("start a child");
        async move { child.wait().await.expect("wait for a child") }
    }
}

impl FullRuntime for Sdev {
    type Listener = TcpListener;
    type Datagrams = UdpSocket;

    fn block_on(future: impl Future<Output = ()>) {
        sdev::block_on(future);
    }

    async fn unblock(job: fn()) {
        task::spawn_blocking(job).await.expect("run a job");
    }

    fn adopt_listener(listener: std::net::TcpListener) -> Self::Listener {
        TcpListener::from_std(listener).expect("register a socket")
    }

    async fn accept(listener: &Self::Listener) -> Self::Stream {
        listener.accept().await.expect("accept").0
    }

    async fn connect(address: SocketAddr) -> Self::Stream {
        TcpStream::connect(address).await.expect("connect")
    }

    fn adopt_datagrams(socket: std::net::UdpSocket) -> Self::Datagrams {
        UdpSocket::from_std(socket).expect("register a socket")
    }

    async fn send(socket: &Self::Datagrams, bytes: &[u8]) -> usize {
        socket.send(bytes).await.expect("send")
    }

    async fn recv(socket: &Self::Datagrams, buffer: &mut [u8]) -> usize {
        socket.recv(buffer).await.expect("receive")
    }
}

workloads::files_by_module!(Sdev, fs);
