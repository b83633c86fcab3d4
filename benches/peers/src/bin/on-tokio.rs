//! tokio's local runtime, which is faster for tasks that are not `Send` than a `LocalSet`.

use std::future::poll_fn;
use std::pin::Pin;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, LocalOptions};
use tokio::signal::unix::{SignalKind, signal};
use workloads::Job;
use workloads::tasks::{self, Buffer, Runtime};

fn main() {
    let job = Job::from_args();
    let runtime = Builder::new_current_thread().enable_all().build_local(LocalOptions::default());
    runtime.expect("build the runtime").block_on(tasks::run::<Tokio>(job));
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
