//! The workloads for async runtimes.

mod io;
mod memory;
mod scheduling;
mod sync;
mod time;

use std::future::poll_fn;
use std::net::TcpStream;
use std::process::{ExitStatus, Stdio};
use std::task::Poll;
use std::time::Duration;

use crate::{Job, Workload, report};

/// What the workloads need of a runtime. Every failure is a panic.
pub trait Runtime: 'static {
    type Stream;

    /// Starts a task now; the future joins it.
    fn spawn<T: 'static>(task: impl Future<Output = T> + 'static) -> impl Future<Output = T>;

    /// Starts a task that nobody joins.
    fn detach(task: impl Future<Output = ()> + 'static);

    /// As `detach`, ahead of other tasks if the runtime has priorities.
    fn detach_urgent(task: impl Future<Output = ()> + 'static) {
        Self::detach(task);
    }

    fn yield_now() -> impl Future<Output = ()> {
        let mut yielded = false;
        poll_fn(move |context| {
            if std::mem::replace(&mut yielded, true) {
                return Poll::Ready(());
            }
            context.waker().wake_by_ref();
            Poll::Pending
        })
    }

    /// Sleeps with the default settings.
    fn sleep(duration: Duration) -> impl Future;

    /// Sleeps as exactly as the runtime can.
    fn sleep_exactly(duration: Duration) -> impl Future {
        Self::sleep(duration)
    }

    fn timeout(duration: Duration, future: impl Future<Output = ()>) -> impl Future;

    /// Takes over a socket that is in blocking mode.
    fn adopt(stream: TcpStream) -> Self::Stream;

    /// Reads once. Buffers go by value, since io_uring needs to own them.
    fn read(stream: &mut Self::Stream, buffer: Buffer) -> impl Future<Output = (usize, Buffer)>;

    fn write_all(
        stream: &mut Self::Stream,
        buffer: Buffer,
        length: usize,
    ) -> impl Future<Output = Buffer>;

    /// Listens for SIGUSR1 from now on; each call of the result waits for one.
    fn listen_for_usr1() -> impl AsyncFnMut() + 'static;

    /// Starts a program now; the future waits for it.
    fn start_child(
        program: &'static str,
        stdin: Stdio,
    ) -> impl Future<Output = ExitStatus> + 'static;
}

/// The memory of a read or a write.
pub type Buffer = Box<[u8]>;

/// Does the job and ends the process.
pub async fn run<R: Runtime>(job: Job) {
    // In a task, because most runtimes wake the future of `block_on` by a slower path.
    R::spawn(async move {
        match job.workload {
            Workload::Spawn => scheduling::spawn::<R>(job).await,
            Workload::Wake => scheduling::wake::<R>(job).await,
            Workload::Timeout => time::timeout::<R>(job).await,
            Workload::Sleep => time::sleep::<R>(job).await,
            Workload::Naps => time::naps::<R>(job).await,
            Workload::Urgent => time::urgent::<R>(job).await,
            Workload::Memory => memory::sleepers::<R>(job).await,
            Workload::Burst => memory::bursts::<R>(job).await,
            Workload::Tcp => io::tcp::<R>(job).await,
            Workload::Signal => io::signal::<R>(job).await,
            Workload::Child => io::child::<R>(job).await,
            _ => report::cannot_run("this workload needs callbacks"),
        }
        report::finish()
    })
    .await
}
