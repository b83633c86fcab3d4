//! The workloads for async runtimes.

mod io;
mod memory;
mod scheduling;
mod services;
mod sync;
mod time;

use std::net::TcpStream;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

pub use services::{FullRuntime, run_full};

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
        sync::wait_once()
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
            Workload::AtRest => memory::at_rest::<R>(job).await,
            Workload::IdleConnections => memory::idle_connections::<R>(job).await,
            Workload::FullSleeps => time::full_sleeps::<R>(job).await,
            Workload::WaitOnce => time::waits_under_timeouts::<R>(job).await,
            Workload::Served => io::served::<R>(job).await,
            _ => report::cannot_run("this contestant lacks what the workload needs"),
        }
        report::finish()
    })
    .await
}
