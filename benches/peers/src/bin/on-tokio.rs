//! tokio's local runtime, which is faster for tasks that are not `Send` than a `LocalSet`.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use tokio::fs;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::runtime::{Builder, LocalOptions};
use tokio::signal::unix::{SignalKind, signal};
use workloads::tasks::{self, Buffer, FullRuntime, Runtime};
use workloads::{Job, files};

fn main() {
    let job = Job::from_args();
    if job.workload.is_on_files() {
        Tokio::block_on(async { Tokio::spawn(files::run::<Tokio>(job)).await });
    } else {
        tasks::run_full::<Tokio>(job);
    }
}

struct Tokio;

impl Runtime for Tokio {
    type Stream = TcpStream;

    fn spawn<T: 'static>(task: impl Future<Output = T> + 'static) -> impl Future<Output = T> {
        let mut handle = tokio::task::spawn_local(task);
        poll_fn(move |context| Pin::new(&mut handle).poll(context).map(Result::unwrap))
    }

    fn detach(task: impl Future<Output = ()> + 'static) {
        tokio::task::spawn_local(task);
    }

    fn yield_now() -> impl Future<Output = ()> {
        tokio::task::yield_now()
    }

    fn sleep(duration: Duration) -> impl Future {
        tokio::time::sleep(duration)
    }

    fn timeout(duration: Duration, future: impl Future<Output = ()>) -> impl Future {
        tokio::time::timeout(duration, future)
    }

    fn adopt(stream: std::net::TcpStream) -> TcpStream {
        stream.set_nonblocking(true).expect("set O_NONBLOCK");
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
        let mut signals = signal(SignalKind::user_defined1()).expect("listen");
        async move || signals.recv().await.expect("receive a signal")
    }

    fn start_child(
        program: &'static str,
        stdin: Stdio,
    ) -> impl Future<Output = ExitStatus> + 'static {
        let mut child =
            tokio::process::Command::new(program).stdin(stdin).spawn().expect("start a child");
        async move { child.wait().await.expect("wait for a child") }
    }
}

impl FullRuntime for Tokio {
    type Listener = TcpListener;
    type Datagrams = UdpSocket;

    fn block_on(future: impl Future<Output = ()>) {
        let runtime =
            Builder::new_current_thread().enable_all().build_local(LocalOptions::default());
        runtime.expect("build the runtime").block_on(future);
    }

    async fn unblock(job: fn()) {
        tokio::task::spawn_blocking(job).await.expect("run a job");
    }

    fn adopt_listener(listener: std::net::TcpListener) -> Self::Listener {
        listener.set_nonblocking(true).expect("set O_NONBLOCK");
        TcpListener::from_std(listener).expect("register a socket")
    }

    async fn accept(listener: &Self::Listener) -> Self::Stream {
        listener.accept().await.expect("accept").0
    }

    async fn connect(address: SocketAddr) -> Self::Stream {
        TcpStream::connect(address).await.expect("connect")
    }

    fn adopt_datagrams(socket: std::net::UdpSocket) -> Self::Datagrams {
        socket.set_nonblocking(true).expect("set O_NONBLOCK");
        UdpSocket::from_std(socket).expect("register a socket")
    }

    async fn send(socket: &Self::Datagrams, bytes: &[u8]) -> usize {
        socket.send(bytes).await.expect("send")
    }

    async fn recv(socket: &Self::Datagrams, buffer: &mut [u8]) -> usize {
        socket.recv(buffer).await.expect("receive")
    }
}

workloads::files_by_module!(Tokio, fs);
