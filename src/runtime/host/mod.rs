//! Hosting tokio.
//!
//! Each stretch of the loop runs as the future of tokio's `block_on`. So tokio takes sdev's tasks for
//! the code of its own `main`: they can use all of it, and wake its tasks without a system call. The
//! future returns to tokio when the loop is idle or its turn is over, as `fairness` says. The thread
//! then sleeps in tokio's epoll, which watches the loop's.
//!
//! With worker threads, tokio needs nothing of this thread, and the loop sleeps by itself.

mod stalls;
mod threads;

use std::cell::RefCell;
use std::future::poll_fn;
use std::os::fd::{AsRawFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use std::{io, mem};

use stalls::StallWatch;
use threads::Threads;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::coop::has_budget_remaining;

use super::options::Options;
use crate::error::Doing;
use crate::event::clock::uptime;
use crate::event::{Loop, Stop};
use crate::fairness::{HOSTED_POLLS, HOSTED_TURN};
use crate::task::context;
use crate::{Priority, report};

pub(super) struct Host {
    /// `None` once it has been shut down.
    hosted: RefCell<Option<Hosted>>,
    pub(super) handle: Handle,
    threads: Threads,
    event_loop: Loop,
}

struct Hosted {
    /// `None` with worker threads.
    shared_thread: Option<SharedThread>,
    runtime: Runtime,
}

/// What it takes for the loop and tokio's tasks to share a thread.
struct SharedThread {
    /// The loop's descriptor, which the host's reference to the loop keeps open.
    epoll: AsyncFd<RawFd>,
    /// The loop was idle at the end of its last turn, so any event since has made an edge.
    was_idle: bool,
    /// Stands in for a timer that the kernel has refused the loop.
    fallback_timer: Option<Pin<Box<tokio::time::Sleep>>>,
    stalls: Option<StallWatch>,
}

impl Host {
    /// Starts tokio for the run that this thread is in.
    pub(super) fn start(options: &Options, event_loop: &Loop) -> io::Result<Self> {
        let mut builder = match options.worker_threads {
            Some(_) => Builder::new_multi_thread(),
            None => Builder::new_current_thread(),
        };
        let mut stalls = None;
        match options.worker_threads {
            Some(count) => _ = builder.worker_threads(count),
            None => {
                builder.event_interval(HOSTED_POLLS);
                stalls = options.stall_warning.map(|limit| StallWatch::new(limit, &mut builder));
            }
        }
        let threads = Threads::new(&mut builder);
        let runtime = build(builder.enable_all()).doing("start tokio")?;
        let host = Self {
            handle: runtime.handle().clone(),
            hosted: RefCell::new(Some(Hosted { shared_thread: None, runtime })),
            threads,
            event_loop: event_loop.clone(),
        };
        if let Some(Hosted { shared_thread, runtime }) = &mut *host.hosted.borrow_mut() {
            // Inside another tokio runtime this panics, before `main` has begun.
            *shared_thread = runtime.block_on(async {
                let is_shared = options.worker_threads.is_none();
                is_shared.then(|| SharedThread::new(event_loop, stalls)).transpose()
            })?;
        }
        Ok(host)
    }

    /// As `Loop::run_until`, with tokio's tasks running too.
    pub(super) fn run_until(&self, done: &dyn Fn() -> bool) -> io::Result<()> {
        let (mut hosted, event_loop) = (self.hosted.borrow_mut(), &self.event_loop);
        match &mut *hosted {
            None => event_loop.run_until(done),
            Some(Hosted { shared_thread: Some(shared), runtime }) => {
                shared.resume();
                runtime.block_on(poll_fn(|cx| shared.poll_turn(event_loop, done, cx)))
            }
            // Each return to tokio refills its budget, which sdev's tasks spend on its futures.
            Some(Hosted { shared_thread: None, runtime }) => runtime.block_on(poll_fn(|cx| {
                event_loop.run_until(&|| done() || !has_budget_remaining())?;
                go_on_unless(done(), cx)
            })),
        }
    }

    /// Drops tokio's tasks, and waits for its threads for at most `patience`.
    pub(super) fn shut_down(&self, patience: Duration) {
        let began = Instant::now();
        if self.drop_tasks(patience)
            && !self.threads.wait_for_end(patience.saturating_sub(began.elapsed()))
        {
            report::warning!("tokio's blocking jobs or tasks did not finish by the exit deadline");
        }
    }

    /// Tells whether there was anything to do.
    fn drop_tasks(&self, patience: Duration) -> bool {
        let Some(Hosted { shared_thread, runtime }) = self.hosted.take() else { return false };
        if self.event_loop.is_inherited() {
            // A forked child shares tokio's epoll, and would take its parent's sockets out of it.
            mem::forget((shared_thread, runtime));
            return false;
        }
        // A drop would wait for blocking jobs for ever. Workers drop their tasks while this waits, and
        // are joined. On a shared thread the tasks go only after the wait, which would be in vain for a
        // job that ends when they do.
        let patience = if shared_thread.is_some() { Duration::ZERO } else { patience };
        drop(shared_thread);
        runtime.shutdown_timeout(patience);
        true
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.drop_tasks(Duration::ZERO);
    }
}

/// tokio panics if it cannot start a worker.
fn build(builder: &mut Builder) -> io::Result<Runtime> {
    catch_unwind(AssertUnwindSafe(|| builder.build()))
        .unwrap_or_else(|panic| Err(crate::task::JoinError::panicked(panic).into()))
}

fn go_on_unless(is_done: bool, cx: &Context<'_>) -> Poll<io::Result<()>> {
    if is_done {
        return Poll::Ready(Ok(()));
    }
    cx.waker().wake_by_ref();
    Poll::Pending
}

impl Drop for SharedThread {
    fn drop(&mut self) {
        context::with(|context| context.tokio_polled_at.set(None));
    }
}

impl SharedThread {
    fn new(event_loop: &Loop, stalls: Option<StallWatch>) -> io::Result<Self> {
        #[allow(deprecated, reason = "tokio 1.51 has no other, and the descriptor outlives this")]
        let epoll = AsyncFd::with_interest(event_loop.epoll().as_raw_fd(), Interest::READABLE);
        let epoll = epoll.doing("have tokio watch the event loop")?;
        Ok(Self { epoll, was_idle: false, fallback_timer: None, stalls })
    }

    /// Forgets what was known before the loop ran without tokio.
    fn resume(&mut self) {
        self.was_idle = false;
        self.stalls.iter_mut().for_each(StallWatch::resume);
    }

    /// Gives the loop a turn. tokio has just asked the kernel for events when it polls this.
    fn poll_turn(
        &mut self,
        event_loop: &Loop,
        done: &dyn Fn() -> bool,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        self.stalls.iter_mut().for_each(|stalls| stalls.begin_turn(cx));
        let mut is_quiet = mem::take(&mut self.was_idle);
        while let Poll::Ready(edge) = self.epoll.poll_read_ready(cx) {
            edge?.clear_ready();
            is_quiet = false;
        }
        let began = uptime();
        let end = began + HOSTED_TURN;
        context::with(|context| {
            context.tokio_polled_at.set(Some(began));
            context.is_tokio_turn_wanted.set(false);
        });
        // Such a task is woken only by tokio's turn, so an urgent equal must not put that off for ever.
        let has_task_waiting_for_tokio =
            || !has_budget_remaining() || context::with(|it| it.is_tokio_turn_wanted.get());
        let is_turn_over = || {
            event_loop.next_priority().is_some_and(|next| {
                has_task_waiting_for_tokio() || next >= Priority::NORMAL && uptime() >= end
            })
        };
        let stop =
            event_loop.run_without_sleeping(is_quiet, || done() || is_turn_over(), cx.waker());
        self.stalls.iter_mut().for_each(StallWatch::end_turn);
        let Stop::Idle { limit } = stop? else { return go_on_unless(done(), cx) };
        self.was_idle = true;
        self.fallback_timer = limit.map(|limit| Box::pin(tokio::time::sleep(limit)));
        match self.fallback_timer.as_mut().map(|timer| timer.as_mut().poll(cx)) {
            Some(Poll::Ready(())) => go_on_unless(false, cx),
            _ => Poll::Pending,
        }
    }
}
