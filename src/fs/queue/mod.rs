//! The calls on one open file, which one job of the pool at a time makes in order.
//!
//! A file and its clones share a queue, as they share the kernel's position. That position differs
//! from the one that callers see in two ways, and [`Queue::settle`] ends both:
//!
//! 1. It is ahead by the bytes that were read for a caller who has not taken them.
//! 2. It is behind by the bytes that were accepted, but whose write has failed. Those are kept and
//!    tried again, so nothing that depends on them can succeed while they are missing.

mod job;

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::mem;
use std::pin::Pin;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::task::{Context, Poll};

use super::descriptor::Descriptor;
use super::reply::{self, Reply, Sender};
use super::sys::{self, Destination};
use super::unfinished::{Inode, Listing};
use crate::report;
use crate::sync::lock;
use crate::sys::fork::Process;
use crate::task::ShutdownGuard;
use crate::task::blocking::submit_detached;

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    /// Notified when `State::taker` stops being `StandIn`.
    stand_in_gone: Condvar,
}

#[derive(Default)]
struct State {
    steps: VecDeque<Step>,
    /// The process in which a job has been submitted to take the steps. There are none without a job.
    job: Option<Process>,
    taker: Taker,
    /// The bytes in `steps`.
    queued: usize,
    /// Lets those who open the file find this queue, until the job ends.
    listing: Option<Listing>,
    unread: VecDeque<u8>,
    unwritten: Option<Unwritten>,
    /// The errno of a failed sync. The kernel reports that once and forgets the data, so a second
    /// sync would succeed without it.
    lost_in_sync: Option<i32>,
    /// The memory of an earlier write, for the next.
    free_buffer: Vec<u8>,
    /// How many files share the queue, less one.
    clones: usize,
    /// How many [`Flush`] values exist.
    flushes: usize,
}

/// Which thread is taking the steps.
#[derive(Clone, Copy, Default, PartialEq)]
enum Taker {
    #[default]
    Nobody,
    Job,
    /// Another job that needs the writes done, while this queue's own still waits for a thread.
    StandIn,
}

/// A flush whose result has not been taken. It may have been cancelled, and then the next flush takes
/// that result. So that it is still true by then, no clone may write behind while this exists.
pub(super) struct Flush {
    reply: Reply<()>,
    queue: Arc<Queue>,
}

impl Future for Flush {
    type Output = io::Result<()>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.reply).poll(cx)
    }
}

impl Drop for Flush {
    fn drop(&mut self) {
        let mut state = self.queue.state();
        // A fork may have reset the count.
        state.flushes = state.flushes.saturating_sub(1);
    }
}

struct Unwritten {
    bytes: Vec<u8>,
    cause: String,
    /// A caller has been given the error.
    is_reported: bool,
}

enum Step {
    Write { to: Arc<Descriptor>, bytes: Vec<u8>, _guard: ShutdownGuard },
    Call(Box<dyn Call>),
}

/// Has two halves, so that the queue is idle by the time that the caller hears of its last step.
trait Call: Send {
    fn run(&mut self, queue: io::Result<&Queue>);
    fn answer(self: Box<Self>);
}

struct Request<F, T> {
    work: Option<F>,
    result: Option<io::Result<T>>,
    sender: Sender<T>,
}

impl<F: FnOnce(io::Result<&Queue>) -> io::Result<T> + Send, T: Send> Call for Request<F, T> {
    fn run(&mut self, queue: io::Result<&Queue>) {
        self.result = self.work.take().map(|work| work(queue));
    }

    fn answer(self: Box<Self>) {
        self.sender.send(self.result.expect("a call is run before it is answered"));
    }
}

/// What the callers' threads do. None of it blocks.
impl Queue {
    /// Runs `work` on the pool after all earlier steps, whether or not the reply is awaited.
    pub(super) fn call<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> Reply<T> {
        self.request(|queue| work(queue?))
    }

    /// If the pool has no thread, `work` is given the reason on this one.
    fn request<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(io::Result<&Self>) -> io::Result<T> + Send + 'static,
    ) -> Reply<T> {
        let (sender, reply) = reply::channel();
        let mut state = self.state();
        state.steps.push_back(Step::Call(Box::new(Request {
            work: Some(work),
            result: None,
            sender,
        })));
        self.start(state);
        reply
    }

    /// Counts the call that `start` makes as a flush.
    pub(super) fn flush(self: &Arc<Self>, start: impl FnOnce() -> Reply<()>) -> Flush {
        self.state().flushes += 1;
        Flush { reply: start(), queue: Arc::clone(self) }
    }

    pub(super) fn has_flush(&self) -> bool {
        self.state().flushes > 0
    }

    /// Accepts `length` bytes of `slices`, unless `limit` would be passed, a write has failed or
    /// there is a [`Flush`].
    pub(super) fn write_behind(
        self: &Arc<Self>,
        (to, inode): (&Arc<Descriptor>, Inode),
        (slices, length): (&[IoSlice<'_>], usize),
        limit: usize,
        guard: ShutdownGuard,
    ) -> bool {
        let mut locked = self.state();
        let state = &mut *locked;
        if state.unwritten.is_some() || state.flushes > 0 || state.queued + length > limit {
            return false;
        }
        state.queued += length;
        if let Some(Step::Write { bytes, .. }) = state.steps.back_mut() {
            gather(bytes, slices, length);
            return true;
        }
        let mut bytes = mem::take(&mut state.free_buffer);
        gather(&mut bytes, slices, length);
        state.steps.push_back(Step::Write { to: Arc::clone(to), bytes, _guard: guard });
        state.listing.get_or_insert_with(|| Listing::new(inode, Arc::<Self>::downgrade(self)));
        self.start(locked);
        true
    }

    /// Hands out bytes that the pool has read.
    pub(super) fn take_unread(&self, destination: &mut (impl Destination + ?Sized)) -> usize {
        let unread = &mut self.state().unread;
        let count = unread.len().min(destination.room());
        destination.put(&unread.make_contiguous()[..count]);
        unread.drain(..count);
        count
    }

    /// Whether every step has been taken and every write has succeeded.
    pub(super) fn is_idle(&self) -> bool {
        let state = self.state();
        state.job.is_none() && state.unwritten.is_none()
    }

    /// Whether the kernel's position is the one that callers see, and will stay so.
    pub(super) fn is_settled(&self) -> bool {
        let state = self.state();
        state.job.is_none() && state.unwritten.is_none() && state.unread.is_empty()
    }

    pub(super) fn add_clone(&self) {
        self.state().clones += 1;
    }

    /// Counts a file out. If it was the last, this tells of any bytes that are lost with it.
    pub(super) fn remove_clone(&self, descriptor: &Descriptor) {
        let mut state = self.state();
        if let Some(clones) = state.clones.checked_sub(1) {
            state.clones = clones;
        } else if let Some(Unwritten { bytes, cause, .. }) = state.unwritten.take() {
            drop(state);
            report::error!("{} bytes were never written to {descriptor}: {cause}", bytes.len());
        }
    }

    pub(super) fn close(self: &Arc<Self>, descriptor: Arc<Descriptor>) {
        if self.is_idle() && descriptor.closes_at_once() {
            return self.remove_clone(&descriptor);
        }
        let is_writable = descriptor.nature.get().is_none_or(|nature| nature.is_writable);
        // A device has taken all that was reported done, and may never take a cancelled write.
        let is_device = descriptor.nature.get().is_some_and(|nature| nature.is_device);
        let guard = if is_writable && !is_device { ShutdownGuard::current() } else { None };
        let queue = Arc::clone(self);
        self.request(move |on_pool| {
            // A caller who was given the error may have written the file anew by now.
            let is_news = queue.state().unwritten.as_ref().is_some_and(|it| !it.is_reported);
            if is_news && on_pool.is_ok() {
                // `remove_clone` tells of a failure.
                let _ = queue.write_again(&descriptor);
            }
            queue.remove_clone(&descriptor);
            let name = is_writable.then(|| descriptor.to_string());
            let closed = Arc::into_inner(descriptor).map(|it| sys::close(it.file));
            if let (Some(name), Some(Err(error))) = (name, closed) {
                report::error!("cannot close {name}, so what was written may be lost: {error}");
            }
            drop(guard);
            Ok(())
        });
    }

    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = lock(&self.state);
        if state.job.is_some_and(|process| !process.is_current()) {
            // The job stayed behind in the parent of a fork, which takes these steps itself.
            mem::forget(mem::take(&mut *state));
        }
        state
    }

    fn start(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        if state.job.is_some() {
            return;
        }
        let process = match Process::current() {
            Ok(process) => process,
            Err(cause) => return Self::refuse(state, &cause),
        };
        state.job = Some(process);
        drop(state);
        let queue = Arc::clone(self);
        submit_detached(move |on_pool| match on_pool {
            Ok(free_thread) => queue.take_steps(free_thread),
            Err(cause) => Self::refuse(queue.state(), &cause),
        });
    }

    /// Fails every step, since the pool has no thread.
    fn refuse(mut state: MutexGuard<'_, State>, cause: &io::Error) {
        let (mut steps, _listing) = (mem::take(&mut state.steps), state.listing.take());
        (state.job, state.queued) = (None, 0);
        for step in &mut steps {
            if let Step::Write { bytes, .. } = step {
                state.keep(bytes, cause);
            }
        }
        drop(state);
        for step in steps {
            if let Step::Call(mut call) = step {
                call.run(Err(io::Error::new(cause.kind(), cause.to_string())));
                call.answer();
            }
        }
    }
}

impl State {
    fn keep(&mut self, bytes: &[u8], cause: &io::Error) {
        let new = || Unwritten { bytes: Vec::new(), cause: cause.to_string(), is_reported: false };
        self.unwritten.get_or_insert_with(new).bytes.extend_from_slice(bytes);
    }
}

/// Appends the first `length` bytes of `slices`.
pub(super) fn gather(bytes: &mut Vec<u8>, slices: &[IoSlice<'_>], mut length: usize) {
    bytes.reserve(length);
    for slice in slices {
        let part = &slice[..slice.len().min(length)];
        bytes.extend_from_slice(part);
        length -= part.len();
    }
}
