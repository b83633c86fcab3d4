//! The executor's life: it joins the thread's default loop when something first needs it, and
//! leaves when nothing holds it any more, the loop exits or the thread ends.

use std::cell::{Cell, RefCell};
use std::io;
use std::mem::{self, ManuallyDrop};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use slab::Slab;

use super::inbox::{Home, Inbox};
#[cfg(all(test, loom))]
use super::model::thread_local;
use super::run_queue::Queues;
use super::{JoinError, discard, table};
use crate::Priority;
use crate::error::Doing;
use crate::event::kind::relay::Relay;
use crate::event::{Clock, Events, Exit, Io, Loop, Source};

thread_local! {
    /// Has no destructor, so it is cheap to reach and works while the thread ends.
    static CURRENT: ManuallyDrop<RefCell<Option<Rc<Executor>>>> =
        const { ManuallyDrop::new(RefCell::new(None)) };
    static AT_THREAD_END: AtThreadEnd = const { AtThreadEnd };
}

struct AtThreadEnd;

impl Drop for AtThreadEnd {
    fn drop(&mut self) {
        // `process::exit` comes here too, perhaps from a task, and promises to run no destructors.
        if let Some(executor) = Executor::existing().filter(|it| !it.event_loop.is_stepping()) {
            executor.close();
        }
    }
}

pub(crate) struct Executor {
    pub(crate) home: Home,
    pub(super) queues: Queues,
    /// Counts the run queues, and the futures and sockets that have something registered.
    holds: Cell<usize>,
    closing: Cell<bool>,
    /// The sources of sockets. They stay on this thread, wherever the sockets go.
    pub(crate) relays: RefCell<Slab<Source<Relay>>>,
    /// The first panic that no handle took.
    unjoined_panic: RefCell<Option<JoinError>>,
    inbox: Arc<Inbox>,
    sources: Cell<Option<(Source<Io>, Source<Exit>)>>,
    pub(crate) event_loop: Loop,
}

impl Executor {
    /// This thread's executor, unless it came through a fork.
    #[inline(always)]
    pub(crate) fn existing() -> Option<Rc<Self>> {
        CURRENT.with(|current| current.borrow().clone()).filter(|it| !it.event_loop.is_inherited())
    }

    /// The executor that `home` names, if this is its thread.
    #[inline]
    pub(crate) fn at(home: Home) -> Option<Rc<Self>> {
        Self::existing().filter(|executor| executor.home == home)
    }

    /// This thread's executor, which is made if need be. The caller must `hold` it.
    #[inline]
    pub(crate) fn current() -> io::Result<Rc<Self>> {
        match Self::existing() {
            Some(executor) if !executor.closing.get() => Ok(executor),
            existing => Self::attach(existing.is_some()),
        }
    }

    /// `current` for a future that is about to wait, which is futile if no loop can run here.
    #[inline(always)]
    pub(crate) fn for_waiting(waker: &Waker) -> io::Result<Rc<Self>> {
        match Self::existing() {
            Some(it) if !it.closing.get() && it.event_loop.is_in_use() => Ok(it),
            _ => Self::for_first_wait(waker),
        }
    }

    /// A socket makes a loop wherever it is made, also under another executor that will never run it.
    #[cold]
    fn for_first_wait(waker: &Waker) -> io::Result<Rc<Self>> {
        // A no-op waker, as in `now_or_never`, cannot hang. `will_wake` would not always know one.
        let only_looks = waker.data().is_null();
        match Loop::existing_thread_default() {
            Some(event_loop) if event_loop.is_in_use() || only_looks => Self::current(),
            _ => Err(io::Error::other(
                "this thread has no sdev loop: await this under #[sdev::main] or sdev::block_on",
            )),
        }
    }

    #[cold]
    fn attach(closing: bool) -> io::Result<Rc<Self>> {
        if closing || AT_THREAD_END.try_with(|_| ()).is_err() {
            return Err(io::Error::other("this thread's loop is shutting down"));
        }
        let executor = Rc::new(Self::new().doing("start the event loop")?);
        table::open();
        // One that came through a fork is the parent's to close.
        mem::forget(CURRENT.with(|current| current.replace(Some(Rc::clone(&executor)))));
        Ok(executor)
    }

    fn new() -> io::Result<Self> {
        let event_loop = Loop::thread_default_unasked()?;
        // Made now, so that timers work when descriptors have run out.
        event_loop.open_clock(Clock::Monotonic)?;
        let inbox = Inbox::open()?;
        let executor = Self {
            home: inbox.home,
            queues: Queues::default(),
            holds: Cell::default(),
            closing: Cell::default(),
            relays: RefCell::default(),
            unjoined_panic: RefCell::default(),
            inbox,
            sources: Cell::default(),
            event_loop,
        };
        let on_current = |action: fn(&Self)| {
            Self::existing().inspect(|executor| action(executor));
            Ok(())
        };
        let (event_loop, inbox) = (&executor.event_loop, Arc::clone(&executor.inbox));
        let edges = Events::IN | Events::EDGE;
        let bell =
            event_loop.add_eager_io(inbox, edges, move |_, _| on_current(Self::read_mail))?;
        bell.set_description(Some("wakes from other threads"));
        let exit = event_loop.add_exit(move |_| on_current(Self::close))?;
        exit.set_description(Some("drop the tasks"));
        exit.set_priority(Priority::FIRST)?;
        executor.sources.set(Some((bell, exit)));
        Ok(executor)
    }

    fn read_mail(&self) {
        let mail = self.inbox.collect();
        mail.wakes.into_iter().for_each(|id| _ = table::wake(id));
        mail.errands.into_iter().chain(mail.releases).for_each(|errand| errand(self));
    }

    /// Frees what other threads have given back, in case this one never runs its loop.
    #[inline]
    pub(crate) fn tidy_unless_running(&self) {
        if !self.event_loop.is_stepping() {
            self.inbox.collect_releases().into_iter().for_each(|errand| errand(self));
        }
    }

    /// Makes the loop's descriptor readable, if a foreign loop waits on it and would miss new work.
    #[inline]
    pub(crate) fn alert_outer_loop(&self) {
        if self.event_loop.is_awaited_outside() {
            self.inbox.ring();
        }
    }

    pub(super) fn interrupt(&self) {
        self.event_loop.interrupt();
    }

    /// Keeps the executor, and so the loop, until the matching `release`.
    #[inline]
    pub(crate) fn hold(&self) {
        self.holds.set(self.holds.get() + 1);
    }

    #[inline]
    pub(crate) fn release(&self) {
        self.holds.set(self.holds.get() - 1);
        if self.holds.get() == 0 {
            self.close();
        }
    }

    /// Drops every task and leaves the loop. Whatever still names this executor finds it gone.
    /// No task is being polled, unless nothing holds the executor.
    #[cold]
    pub(crate) fn close(&self) {
        if self.closing.replace(true) || self.event_loop.is_inherited() {
            return;
        }
        table::close();
        // Those of a `Handle` own users' futures, whose destructors may panic.
        let unread = self.inbox.close().unwrap_or_default().errands;
        unread.into_iter().for_each(|errand| discard(Ok(errand)));
        self.sources.take();
        let relays: Vec<_> = self.relays.borrow().iter().map(|(_, relay)| relay.clone()).collect();
        relays.into_iter().for_each(Source::abandon);
        self.relays.take();
        CURRENT.with(|current| current.take());
    }

    #[cold]
    pub(super) fn report_unjoined(error: JoinError) {
        if !error.is_panic() {
            return;
        }
        log::error!("a detached {error}");
        if let Some(executor) = Self::existing().filter(|it| !it.has_unjoined_panic()) {
            executor.unjoined_panic.replace(Some(error));
            executor.interrupt();
        }
    }

    #[inline]
    pub(crate) fn has_unjoined_panic(&self) -> bool {
        self.unjoined_panic.borrow().is_some()
    }

    pub(crate) fn take_unjoined_panic(&self) -> Option<JoinError> {
        self.unjoined_panic.take()
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        self.inbox.close();
    }
}
