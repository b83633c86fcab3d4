//! zbus's sockets and pipes, watched by the connection's loop whichever thread uses them.
//!
//! zbus writes a message in the task that sends it. An [`Async`] that had to wait on another thread
//! would move to that thread's loop, and the thread may run none. So there a task on the
//! connection's loop does the waiting.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::{Context, Poll, ready};
use std::thread::{self, ThreadId};

use zbus::runtime::traits::PollIo;
use zbus::runtime::{Interest, IoSource};

use super::task::{Spawner, Task};
use crate::io::Async;
use crate::sync::lock;

/// A descriptor of a connection.
#[derive(Debug)]
pub struct Registration {
    spawner: Spawner,
    source: IoSource,
    /// Set by the first task that waits, since only the loop's thread can register with it.
    watched: Arc<OnceLock<Watched>>,
    reader: Waiter,
    writer: Waiter,
}

#[derive(Debug)]
struct Watched {
    io: Async<IoSource>,
    loop_thread: ThreadId,
}

/// The task that waits in one direction. zbus has one reader and one writer at a time.
type Waiter = Mutex<Option<Task<io::Result<()>>>>;

impl Registration {
    pub(super) fn new(spawner: Spawner, source: IoSource) -> Self {
        let (watched, reader, writer) = Default::default();
        Self { spawner, source, watched, reader, writer }
    }

    fn poll_ready_through_task(
        &self,
        cx: &mut Context<'_>,
        interest: Interest,
    ) -> Poll<io::Result<()>> {
        let waiter = if interest == Interest::Writable { &self.writer } else { &self.reader };
        let mut waiter = lock(waiter);
        let task = waiter.get_or_insert_with(|| {
            let wait = wait(Arc::clone(&self.watched), self.source.clone(), interest);
            self.spawner.spawn("D-Bus readiness", wait)
        });
        let result = ready!(Pin::new(task).poll(cx));
        *waiter = None;
        Poll::Ready(result?)
    }
}

async fn wait(
    watched: Arc<OnceLock<Watched>>,
    source: IoSource,
    interest: Interest,
) -> io::Result<()> {
    let Watched { io, .. } = match watched.get() {
        Some(watched) => watched,
        None => {
            let io = Async::new(source)?;
            watched.get_or_init(|| Watched { io, loop_thread: thread::current().id() })
        }
    };
    if interest == Interest::Writable { io.writable().await } else { io.readable().await }
}

impl PollIo for Registration {
    fn poll_io<T>(
        &self,
        cx: &mut Context<'_>,
        interest: Interest,
        mut operation: impl FnMut() -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            match self.watched.get() {
                Some(Watched { io, loop_thread }) if *loop_thread == thread::current().id() => {
                    return match interest {
                        Interest::Writable => io.poll_write_with(cx, |_| operation()),
                        _ => io.poll_read_with(cx, |_| operation()),
                    };
                }
                // Reads outside `Async` spend no budget, so a flood would hold the loop.
                None if interest == Interest::Readable => {}
                _ => match operation() {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    result => return Poll::Ready(result),
                },
            }
            ready!(self.poll_ready_through_task(cx, interest))?;
        }
    }
}
