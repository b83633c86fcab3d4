//! What zbus asks of a runtime.

use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net as unix;
use std::path::Path;
use std::pin::Pin;
use std::process::{self, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use zbus::runtime::{IoSource, traits};

use super::io::Registration;
use super::task::{Sleep, Spawner, Task};
use crate::net::{TcpStream, UnixStream};
use crate::process::Command;
use crate::sync::lock;

/// Runs a D-Bus connection on a loop. Give it to [`zbus::connection::Builder::runtime`].
///
/// The connection's tasks, and so its handlers, have the priority of the task that builds it. The
/// connection itself may be used on any thread, for as long as the loop runs.
///
/// ```no_run
/// #[sdev::main]
/// async fn main() -> zbus::Result<()> {
///     let builder = zbus::connection::Builder::system().runtime(sdev::zbus::Runtime::new());
///     let connection = builder.build().await?;
///     connection.request_name("org.example.Backup").await?;
///     sdev::runtime::shutdown().await;
///     Ok(())
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Runtime(Spawner);

impl Runtime {
    /// Stands for the loop that [`Handle::current`](crate::task::Handle::current) gives. If that
    /// fails, building the connection gives its error.
    pub fn new() -> Self {
        Self(Spawner::current())
    }
}

impl Default for Runtime {
    fn default() -> Self {
        Self::new()
    }
}

impl traits::Runtime for Runtime {
    type RegisteredIoSource = Registration;
    type Sleep = Sleep;
    type Task<T: Send + 'static> = Task<T>;

    fn register_io_source(&self, source: IoSource) -> io::Result<Registration> {
        self.0.check()?;
        Ok(Registration::new(self.0.clone(), source))
    }

    fn sleep(&self, duration: Duration) -> Sleep {
        Sleep::new(&self.0, duration)
    }

    fn spawn<T: Send + 'static>(
        &self,
        name: &str,
        future: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        self.0.spawn(name, future)
    }

    async fn connect_tcp(&self, address: SocketAddr) -> io::Result<IoSource> {
        let connect = async move {
            let stream = TcpStream::connect(address).await?;
            Ok(OwnedFd::from(stream.into_std()).into())
        };
        self.0.spawn("D-Bus connect", connect).await?
    }

    async fn connect_unix(&self, path: &Path) -> io::Result<IoSource> {
        let address = match path.as_os_str().as_bytes() {
            [0, name @ ..] => unix::SocketAddr::from_abstract_name(name)?,
            _ => unix::SocketAddr::from_pathname(path)?,
        };
        let connect = async move {
            let stream = UnixStream::connect_addr(&address).await?;
            Ok(OwnedFd::from(stream.into_std()).into())
        };
        self.0.spawn("D-Bus connect", connect).await?
    }

    fn spawn_process(
        &self,
        command: process::Command,
        stdin: Stdio,
        stdout: Stdio,
        stderr: Stdio,
    ) -> io::Result<Pin<Box<dyn Future<Output = io::Result<ExitStatus>> + Send>>> {
        self.0.check()?;
        let mut child =
            Command::from(command).stdin(stdin).stdout(stdout).stderr(stderr).spawn()?;
        let exit = self.0.spawn("D-Bus child", async move { child.wait().await });
        Ok(Box::pin(async { exit.await? }))
    }

    fn spawn_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Pin<Box<dyn Future<Output = T> + Send>> {
        let work = Arc::new(Mutex::new(Some(work)));
        let take_and_run = move || {
            let work = lock(&work).take();
            work.expect("the pool runs a job or refuses it, never both")()
        };
        let job = crate::task::spawn_blocking(take_and_run.clone());
        Box::pin(async move {
            match job.await {
                Ok(output) => output,
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                // No thread could be started, and zbus takes no error. Blocking beats a panic.
                Err(_) => take_and_run(),
            }
        })
    }
}
