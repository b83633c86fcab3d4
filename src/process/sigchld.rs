//! Waiting for children through `SIGCHLD`: for stops, and for ends where there are no pidfds.
//!
//! The waiters of one loop share a listener, and a task that wakes those whose child has changed.
//! That task reaps nothing: each waiter asks about its own child.
//!
//! Waking all waiters on each signal would take quadratic time. But signals merge, so waking only
//! the one whose child the signal names is not enough. The task therefore also asks the kernel which
//! child has changed, and again whenever a waiter has taken its news. Two things defeat that, and
//! for each a timer wakes all waiters, the more rarely the more there are:
//!
//! - The kernel names only its first such child, so one that nobody waits for hides the rest.
//! - A child that the kernel or other code has reaped is never named.
//!
//! While there can be no listener, as for want of descriptors, a timer does all the waking.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};
use std::thread::{self, ThreadId};
use std::time::Duration;

use super::unreaped::Interest;
use crate::error::Doing;
use crate::report::warning;
use crate::signal::{self, Signal, Signals};
use crate::sorted_map::SortedMap;
use crate::sync::lock;
use crate::sys::child::{kernel_reaps_children, wait_by_number};
use crate::sys::fork::{PerProcess, Process};
use crate::task::{self, AbortHandle, ExecutorId, KeepAlive};
use crate::time::{Sleep, sleep};

/// For each waiter, how long a child that hides the others delays waking them all.
const DELAY_WHILE_HIDDEN: Duration = Duration::from_micros(100);
/// For each waiter, how long after a signal all are woken in any case.
const DELAY_AT_MOST: Duration = Duration::from_millis(10);
/// How often, at most, all are woken while there is no listener.
const DELAY_WITHOUT_LISTENER: Duration = Duration::from_millis(50);

/// A static, because it is how the waiters of one loop find each other.
static DISPATCHERS: PerProcess<Mutex<Dispatchers>> = PerProcess::new();

/// At most one for each thread.
type Dispatchers = Vec<(ThreadId, Weak<Dispatcher>)>;

/// One future's wait for one child.
pub(super) struct Waiter {
    pub(super) interest: Interest,
    registered: Option<(Arc<Dispatcher>, Key)>,
}

/// The child's number and a serial number. Two waiters have one child's number if other code has
/// reaped the first child.
type Key = (u32, u64);

/// Lives for as long as it has waiters.
struct Dispatcher {
    executor: ExecutorId,
    owner: Process,
    task: AbortHandle,
    listener: Mutex<Option<Signals>>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    wakers: SortedMap<Key, Option<Waker>>,
    last_serial: u64,
    /// How many waiters want stops and continuations too.
    wanting_any_change: usize,
    /// The task's waker, while some change may not have reached its waiter.
    unfinished: Option<Waker>,
    /// The task is gone, with its loop.
    is_closed: bool,
}

impl Waiter {
    pub(super) fn new(interest: Interest) -> Self {
        Self { interest, registered: None }
    }

    /// Has `waker` woken after the next change of the child `pid`, and perhaps without one.
    pub(super) fn register(&mut self, pid: u32, waker: &Waker) -> io::Result<()> {
        let executor = KeepAlive::new(&*task::waiting::executor_for(waker)?);
        if let Some((dispatcher, key)) = &self.registered {
            let mut state = lock(&dispatcher.state);
            if dispatcher.executor == executor.id() && !state.is_closed {
                let _replaced = state.wakers.insert(*key, Some(waker.clone()));
                drop(state);
                return Ok(());
            }
        }
        let dispatcher = Dispatcher::of(executor.id()).doing("wait for SIGCHLD")?;
        let mut state = lock(&dispatcher.state);
        state.last_serial += 1;
        state.wanting_any_change += usize::from(self.interest == Interest::AnyChange);
        let key = (pid, state.last_serial);
        state.wakers.insert(key, Some(waker.clone()));
        drop(state);
        self.leave();
        self.registered = Some((dispatcher, key));
        Ok(())
    }

    fn leave(&mut self) {
        let registered = self.registered.take();
        let Some((dispatcher, key)) = registered.filter(|(it, _)| it.owner.is_current()) else {
            return;
        };
        let mut state = lock(&dispatcher.state);
        state.wanting_any_change -= usize::from(self.interest == Interest::AnyChange);
        let (_own_waker, task) = (state.wakers.remove(&key), state.unfinished.clone());
        drop(state);
        // This child may have been hiding others.
        task.into_iter().for_each(Waker::wake);
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.leave();
    }
}

impl Dispatcher {
    /// The one of this thread's executor, which is started if need be.
    fn of(executor: ExecutorId) -> io::Result<Arc<Self>> {
        let (dispatchers, thread) = (DISPATCHERS.get()?, thread::current().id());
        let existing =
            lock(dispatchers).iter().find(|it| it.0 == thread).and_then(|it| it.1.upgrade());
        if let Some(existing) = existing.filter(|it| !lock(&it.state).is_closed) {
            return Ok(existing);
        }
        let owner = Process::current()?;
        let listener = Mutex::new(Signals::new([Signal::CHLD]).inspect_err(warn).ok());
        let dispatcher = Arc::new_cyclic(|weak| {
            let mut task = Task { dispatcher: weak.clone(), while_hidden: None, at_most: None };
            let builder = task::Builder::internal("pass on SIGCHLD");
            let task = builder.spawn(poll_fn(move |cx| task.poll(cx))).abort_handle();
            Self { executor, owner, task, listener, state: Mutex::default() }
        });
        if dispatcher.task.is_finished() {
            return Err(io::Error::other("this thread's loop can start no task"));
        }
        let mut dispatchers = lock(dispatchers);
        dispatchers.retain(|it| it.0 != thread);
        dispatchers.push((thread, Arc::downgrade(&dispatcher)));
        Ok(dispatcher)
    }

    /// Takes the signals that have come. Gives the children that they name, or `None` for none.
    fn take_signals(&self, cx: &mut Context<'_>) -> Option<Vec<u32>> {
        let (mut listener, mut named) = (lock(&self.listener), None::<Vec<u32>>);
        while let Poll::Ready(delivery) = listener.as_mut()?.poll_recv(cx) {
            let named = named.get_or_insert_default();
            match delivery {
                Ok(info) => named.push(info.pid()),
                Err(error) if error.kind() == signal::OVERFLOW => {}
                Err(error) => {
                    *listener = None;
                    drop(listener);
                    warn(&error);
                    break;
                }
            }
        }
        named
    }

    fn is_listening(&self) -> bool {
        lock(&self.listener).is_some()
    }
}

fn warn(error: &io::Error) {
    warning!("asking about children on a timer, since SIGCHLD cannot be heard: {error}");
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        if let (true, Ok(dispatchers)) = (self.owner.is_current(), DISPATCHERS.get()) {
            lock(dispatchers).retain(|it| it.1.strong_count() > 0);
            self.task.abort_now();
        }
    }
}

impl State {
    fn take_wakers_of(&mut self, pid: u32) -> impl Iterator<Item = Waker> {
        let waiters = self.wakers.iter_mut_from(&(pid, 0));
        waiters.take_while(move |(key, _)| key.0 == pid).filter_map(|(_, waker)| waker.take())
    }

    fn take_all_wakers(&mut self) -> Vec<Waker> {
        self.wakers.iter_mut_from(&(0, 0)).filter_map(|(_, waker)| waker.take()).collect()
    }
}

/// What the kernel says when it is asked for any child that has changed.
enum Peek {
    Nothing,
    First(u32),
    CannotTell,
}

fn peek(interest: Interest) -> Peek {
    match wait_by_number(None, interest.wait_options() | libc::WNOWAIT) {
        Ok(Some(info)) => Peek::First(info.pid()),
        Ok(None) if kernel_reaps_children().is_ok_and(|reaps| !reaps) => Peek::Nothing,
        _ => Peek::CannotTell,
    }
}

struct Task {
    dispatcher: Weak<Dispatcher>,
    while_hidden: Option<Sleep>,
    at_most: Option<Sleep>,
}

impl Task {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(dispatcher) = self.dispatcher.upgrade() else { return Poll::Ready(()) };
        let (named, is_listening) = (dispatcher.take_signals(cx), dispatcher.is_listening());
        let mut state = lock(&dispatcher.state);
        let waiters = u32::try_from(state.wakers.len()).unwrap_or(u32::MAX);
        let mut woken = Vec::new();
        named.iter().flatten().for_each(|&pid| woken.extend(state.take_wakers_of(pid)));
        if !is_listening {
            let delay = DELAY_WITHOUT_LISTENER.max(DELAY_WHILE_HIDDEN * waiters);
            self.at_most.get_or_insert_with(|| sleep(delay));
        } else if named.is_some() {
            self.at_most.get_or_insert_with(|| sleep(DELAY_AT_MOST * waiters));
        }
        if state.unfinished.take().is_some() || named.is_some() {
            let wants_any = state.wanting_any_change > 0;
            let peeked = peek(if wants_any { Interest::AnyChange } else { Interest::End });
            if let Peek::First(pid) = peeked {
                woken.extend(state.take_wakers_of(pid));
            }
            if let Peek::Nothing = peeked {
                self.while_hidden = None;
            } else {
                self.while_hidden.get_or_insert_with(|| sleep(DELAY_WHILE_HIDDEN * waiters));
                state.unfinished = Some(cx.waker().clone());
            }
        }
        drop(state);
        let is_due = |timer: &mut Sleep| Pin::new(timer).poll(cx).is_ready();
        if self.while_hidden.iter_mut().chain(&mut self.at_most).any(is_due) {
            (self.while_hidden, self.at_most) = (None, None);
            if !is_listening {
                // The first failure has been reported.
                *lock(&dispatcher.listener) = Signals::new([Signal::CHLD]).ok();
                cx.waker().wake_by_ref();
            }
            let mut state = lock(&dispatcher.state);
            state.unfinished = None;
            woken.append(&mut state.take_all_wakers());
        }
        woken.into_iter().for_each(Waker::wake);
        Poll::Pending
    }
}

/// The waiters that are left move to the loop that polls them next.
impl Drop for Task {
    fn drop(&mut self) {
        if let Some(dispatcher) = self.dispatcher.upgrade().filter(|it| it.owner.is_current()) {
            let mut state = lock(&dispatcher.state);
            state.is_closed = true;
            let woken = state.take_all_wakers();
            drop(state);
            woken.into_iter().for_each(Waker::wake);
        }
    }
}
