//! Sends notifications in order and without blocking. The process has one outbox for all threads.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketAddrUnix};

use super::backlog::{Message, Topic, enqueue};
use crate::error::Doing;
use crate::event::{Events, Io, Loop, Source, notify};
use crate::sync::lock;
use crate::sys::fork::PerProcess;
use crate::task::{ExecutorId, context};

/// How long a runtime that ends waits for a manager that does not read.
const PATIENCE: Duration = Duration::from_secs(5);

/// What a fork copies is the parent's to send, and a daemon may close its descriptors.
static OUTBOX: PerProcess<Mutex<Outbox>> = PerProcess::new();

thread_local! {
    /// Waits for room while there is a backlog, and keeps its loop alive until then.
    static FLUSHER: RefCell<Option<Source<Io>>> = const { RefCell::new(None) };
}

#[derive(Default)]
struct Outbox {
    manager: Option<Manager>,
    backlog: VecDeque<Message>,
    /// The oldest one sends the backlog, since a thread that notifies may never run a loop.
    runtimes: Vec<ExecutorId>,
}

struct Manager {
    socket: Arc<OwnedFd>,
    address: SocketAddrUnix,
}

impl Manager {
    /// Gives `false` if the manager's socket is full.
    fn try_send(&self, text: &str, fd: Option<BorrowedFd<'_>>) -> io::Result<bool> {
        // Only a connected socket polls for its peer's room. The peer may have been replaced.
        retry_on_intr(|| rustix::net::connect(&self.socket, &self.address))?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if fd.is_some() {
            control.push(SendAncillaryMessage::ScmRights(fd.as_slice()));
        }
        let text = [IoSlice::new(text.as_bytes())];
        let send = || rustix::net::sendmsg(&self.socket, &text, &mut control, SendFlags::NOSIGNAL);
        match retry_on_intr(send) {
            Err(Errno::AGAIN) => Ok(false),
            sent => Ok(sent.map(|_| true)?),
        }
    }
}

impl Outbox {
    fn lock() -> io::Result<MutexGuard<'static, Self>> {
        OUTBOX.get().map(lock)
    }

    fn open(&mut self, address: SocketAddrUnix) -> io::Result<()> {
        let socket = match self.manager.take() {
            Some(manager) => manager.socket,
            None => Arc::new(notify::socket()?),
        };
        self.manager = Some(Manager { socket, address });
        Ok(())
    }

    /// Sends what fits. Gives the errors of the messages that it had to give up.
    fn flush(&mut self) -> Vec<io::Error> {
        let mut errors = Vec::new();
        while let (Some(manager), Some(next)) = (&self.manager, self.backlog.front()) {
            let sent = manager.try_send(&next.text, next.fd.as_ref().map(AsFd::as_fd));
            match sent.doing(sending(&next.text)) {
                Ok(false) => break,
                sent => errors.extend(sent.err()),
            }
            self.backlog.pop_front();
        }
        errors
    }

    /// Gives `false` if the message has to wait.
    fn send(&mut self, topic: Topic, text: &str, fd: Option<BorrowedFd<'_>>) -> io::Result<bool> {
        if let Some(manager) = self.manager.as_ref().filter(|_| self.backlog.is_empty())
            && manager.try_send(text, fd)?
        {
            return Ok(true);
        }
        let fd = fd.map(|fd| fd.try_clone_to_owned()).transpose()?;
        enqueue(&mut self.backlog, Message { topic, text: text.into(), fd })?;
        Ok(false)
    }
}

fn sending(text: &str) -> String {
    let field = text.split('=').next().unwrap_or_default();
    format!("send {field} to the service manager at NOTIFY_SOCKET")
}

pub(super) fn post(topic: Topic, text: String, fd: Option<BorrowedFd<'_>>) -> io::Result<()> {
    let Some(address) = notify::address()? else { return Ok(()) };
    flush();
    let mut outbox = Outbox::lock()?;
    let sent = outbox.open(address).and_then(|()| outbox.send(topic, &text, fd));
    let runtime = outbox.runtimes.first().copied();
    drop(outbox);
    if !sent.doing(sending(&text))? {
        flush_later(runtime);
    }
    Ok(())
}

/// Sends what fits, and gives the socket to wait for if anything is left.
fn flush() -> Option<Arc<OwnedFd>> {
    let mut outbox = Outbox::lock().ok()?;
    let errors = outbox.flush();
    let manager = outbox.manager.as_ref().filter(|_| !outbox.backlog.is_empty());
    let socket = manager.map(|manager| Arc::clone(&manager.socket));
    // A logger may notify.
    drop(outbox);
    errors.iter().for_each(|error| log::warn!("{error}"));
    socket
}

fn flush_later(runtime: Option<ExecutorId>) {
    let watch = || {
        if let Err(error) = watch_for_room() {
            log::warn!("notifications wait until the next one, or the shutdown: {error}");
        }
    };
    match runtime {
        Some(runtime) => context::run_on(runtime, move |_| watch()),
        None => watch(),
    }
}

fn watch_for_room() -> io::Result<()> {
    let Some(socket) = flush() else { return Ok(()) };
    let event_loop = Loop::thread_default()?;
    stop_watching();
    let source = event_loop.add_eager_io(socket, Events::OUT, |_, _| {
        if flush().is_none() {
            stop_watching();
        }
        Ok(())
    })?;
    source.set_description(Some("notifications that wait for the service manager"));
    FLUSHER.try_with(|flusher| drop(flusher.replace(Some(source)))).map_err(io::Error::other)
}

fn stop_watching() {
    drop(FLUSHER.try_with(RefCell::take));
}

/// A runtime's offer to send the backlog. Dropping it sends what is left, within reason.
pub(crate) struct Courier {
    home: ExecutorId,
    patience: Duration,
}

impl Courier {
    pub(crate) fn new(home: ExecutorId, exit_deadline: Duration) -> io::Result<Self> {
        let mut outbox = Outbox::lock()?;
        // Opened now, so that notifying works when descriptors have run out. Whoever notifies
        // learns what is wrong with the address.
        if let Ok(Some(address)) = notify::address() {
            outbox.open(address).doing("make a socket for notifications")?;
        }
        outbox.runtimes.push(home);
        drop(outbox);
        flush_later(None);
        Ok(Self { home, patience: exit_deadline.min(PATIENCE) })
    }

    fn wait_for_backlog(&self) {
        let start = Instant::now();
        while let Some(socket) = flush() {
            let left = self.patience.checked_sub(start.elapsed());
            let Some(left) = left.and_then(|left| Timespec::try_from(left).ok()) else {
                let patience = self.patience;
                return log::warn!("the service manager read no notifications for {patience:?}");
            };
            // Whatever ends the wait, the next round finds out whether there is room.
            let _ = rustix::event::poll(&mut [PollFd::new(&socket, PollFlags::OUT)], Some(&left));
        }
    }
}

impl Drop for Courier {
    fn drop(&mut self) {
        stop_watching();
        let Ok(mut outbox) = Outbox::lock() else { return };
        outbox.runtimes.retain(|&runtime| runtime != self.home);
        let successor = outbox.runtimes.first().copied();
        let has_backlog = !outbox.backlog.is_empty();
        drop(outbox);
        if has_backlog {
            // The process may end with this runtime, whichever others there are.
            self.wait_for_backlog();
            if successor.is_some() {
                flush_later(successor);
            }
        }
        if let Ok(mut outbox) = Outbox::lock()
            && outbox.runtimes.is_empty()
            && outbox.backlog.is_empty()
        {
            outbox.manager = None;
        }
    }
}
