//! monoio on io_uring, without the `sync` feature, whose thread-safe wakers would slow it.

use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use monoio::buf::IoBuf;
use monoio::io::{AsyncReadRent, AsyncWriteRentExt};
use monoio::net::TcpStream;
use monoio::{IoUringDriver, RuntimeBuilder};
use workloads::Job;
use workloads::report::cannot_run;
use workloads::tasks::{self, Buffer, Runtime};

fn main() {
    let job = Job::from_args();
    match RuntimeBuilder::<IoUringDriver>::new().enable_timer().build() {
        Ok(mut runtime) => runtime.block_on(tasks::run::<Monoio>(job)),
        Err(error) => cannot_run(format_args!("io_uring is not available: {error}")),
    }
}

struct Monoio;

impl Runtime for Monoio {
    type Stream = TcpStream;

    fn spawn<T: 'static>(task: impl Future<Output = T> + 'static) -> impl Future<Output = T> {
        monoio::spawn(task)
    }

    fn detach(task: impl Future<Output = ()> + 'static) {
        monoio::spawn(task);
    }

    fn sleep(duration: Duration) -> impl Future {
        monoio::time::sleep(duration)
    }

    fn timeout(duration: Duration, future: impl Future<Output = ()>) -> impl Future {
        monoio::time::timeout(duration, future)
    }

    fn adopt(stream: std::net::TcpStream) -> TcpStream {
        TcpStream::from_std(stream).expect("register a socket")
    }

    async fn read(stream: &mut TcpStream, buffer: Buffer) -> (usize, Buffer) {
        let (length, buffer) = stream.read(buffer).await;
        (length.expect("read"), buffer)
    }

    async fn write_all(stream: &mut TcpStream, buffer: Buffer, length: usize) -> Buffer {
        let (result, slice) = stream.write_all(buffer.slice(..length)).await;
        result.expect("write");
        slice.into_inner()
    }

    fn listen_for_usr1() -> impl AsyncFnMut() + 'static {
        async || cannot_run("it has no signals other than Ctrl-C")
    }

    async fn start_child(_: &'static str, _: Stdio) -> ExitStatus {
        cannot_run("it has no child processes")
    }
}
