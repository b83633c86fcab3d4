//! smol's `LocalExecutor`, driven by async-io's `block_on`.

use std::net::{SocketAddr, TcpStream};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use async_signal::{Signal, Signals};
use smol::prelude::*;
use smol::{Async, LocalExecutor, Timer};
use workloads::Job;
use workloads::tasks::{self, Buffer, FullRuntime, Runtime};

thread_local! {
    // Leaked, because `exit` runs this thread's destructors, and does so inside a task.
    static EXECUTOR: &'static LocalExecutor<'static> = Box::leak(Box::default());
}

fn main() {
    tasks::run_full::<Smol>(Job::from_args());
}

struct Smol;

impl Runtime for Smol {
    type Stream = Async<TcpStream>;

    fn spawn<T: 'static>(task: impl Future<Output = T> + 'static) -> impl Future<Output = T> {
        EXECUTOR.with(|executor| executor.spawn(task))
    }

    fn detach(task: impl Future<Output = ()> + 'static) {
        EXECUTOR.with(|executor| executor.spawn(task)).detach();
    }

    fn yield_now() -> impl Future<Output = ()> {
        smol::future::yield_now()
    }

    fn sleep(duration: Duration) -> impl Future {
        Timer::after(duration)
    }

    fn timeout(duration: Duration, future: impl Future<Output = ()>) -> impl Future {
        future.or(async move {
            Timer::after(duration).await;
        })
    }

    fn adopt(stream: TcpStream) -> Self::Stream {
        Async::new(stream).expect("register a socket")
    }

    async fn read(stream: &mut Self::Stream, mut buffer: Buffer) -> (usize, Buffer) {
        (stream.read(&mut buffer).await.expect("read"), buffer)
    }

    async fn write_all(stream: &mut Self::Stream, buffer: Buffer, length: usize) -> Buffer {
        stream.write_all(&buffer[..length]).await.expect("write");
        buffer
    }

    fn listen_for_usr1() -> impl AsyncFnMut() + 'static {
        let mut signals = Signals::new([Signal::Usr1]).expect("listen");
        async move || {
            let signal = signals.next().await.expect("the stream never ends");
            signal.expect("receive a signal");
        }
    }

    fn start_child(
        program: &'static str,
        stdin: Stdio,
    ) -> impl Future<Output = ExitStatus> + 'static {
        let mut child =
            smol::process::Command::new(program).stdin(stdin).spawn().expect("start a child");
        async move { child.status().await.expect("wait for a child") }
    }
}

impl FullRuntime for Smol {
    type Listener = Async<std::net::TcpListener>;
    type Datagrams = Async<std::net::UdpSocket>;

    fn block_on(future: impl Future<Output = ()>) {
        EXECUTOR.with(|executor| smol::block_on(executor.run(future)));
    }

    async fn unblock(job: fn()) {
        smol::unblock(job).await;
    }

    fn adopt_listener(listener: std::net::TcpListener) -> Self::Listener {
        Async::new(listener).expect("register a socket")
    }

    async fn accept(listener: &Self::Listener) -> Self::Stream {
        listener.accept().await.expect("accept").0
    }

    async fn connect(address: SocketAddr) -> Self::Stream {
        Async::<TcpStream>::connect(address).await.expect("connect")
    }

    fn adopt_datagrams(socket: std::net::UdpSocket) -> Self::Datagrams {
        Async::new(socket).expect("register a socket")
    }

    async fn send(socket: &Self::Datagrams, bytes: &[u8]) -> usize {
        socket.send(bytes).await.expect("send")
    }

    async fn recv(socket: &Self::Datagrams, buffer: &mut [u8]) -> usize {
        socket.recv(buffer).await.expect("receive")
    }
}
