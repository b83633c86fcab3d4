//! smol's `LocalExecutor`, driven by async-io's `block_on`.

use std::net::TcpStream;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use async_signal::{Signal, Signals};
use smol::prelude::*;
use smol::{Async, LocalExecutor, Timer};
use workloads::Job;
use workloads::tasks::{self, Buffer, Runtime};

thread_local! {
    // Leaked, because `exit` runs this thread's destructors, and does so inside a task.
    static EXECUTOR: &'static LocalExecutor<'static> = Box::leak(Box::default());
}

fn main() {
    let job = Job::from_args();
    EXECUTOR.with(|executor| smol::block_on(executor.run(tasks::run::<Smol>(job))));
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
