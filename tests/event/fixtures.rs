//! What the tests of the loop share.

use std::cell::RefCell;
use std::fmt::Debug;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd};
use sdev::Priority;
use sdev::event::{Clock, Defer, Events, Io, Kind, Loop, Source, Time};
use sdev::signal::Signal;

pub const AT_ONCE: Option<Duration> = Some(Duration::ZERO);
pub const EXACT: Duration = Duration::from_micros(1);
pub const HOUR: Duration = Duration::from_secs(3600);
/// Longer than anything takes that works.
pub const PATIENCE: Duration = Duration::from_secs(20);

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn new_loop() -> Loop {
    Loop::new().unwrap()
}

#[track_caller]
pub fn errno<T: Debug>(result: io::Result<T>) -> i32 {
    result.unwrap_err().raw_os_error().unwrap()
}

pub fn at<K: Kind>(priority: i64, source: Source<K>) -> Source<K> {
    source.set_priority(Priority::new(priority)).unwrap();
    source
}

/// Runs whatever is ready.
#[track_caller]
pub fn settle(event_loop: &Loop) {
    let rested = (0..100_000).any(|_| !event_loop.run(AT_ONCE).unwrap());
    assert!(rested, "the loop never runs out of work");
}

#[track_caller]
pub fn step(event_loop: &Loop, times: usize) {
    for _ in 0..times {
        assert!(event_loop.run(AT_ONCE).unwrap(), "the loop ran out of work");
    }
}

/// Runs the loop, which must wake by itself, until `done`.
#[track_caller]
pub fn run_until(event_loop: &Loop, done: impl Fn() -> bool) {
    let start = Instant::now();
    while !done() {
        event_loop.run(Some(PATIENCE)).unwrap();
        assert!(start.elapsed() < PATIENCE, "the loop waited in vain");
    }
}

/// Has the loop learn what is ready, and stops short of dispatching it.
#[track_caller]
pub fn learn(event_loop: &Loop) {
    assert!(event_loop.prepare().unwrap() || event_loop.wait(Some(PATIENCE)).unwrap());
}

/// Checks that the loop sleeps through a short wait.
#[track_caller]
pub fn assert_sleeps(event_loop: &Loop) {
    settle(event_loop);
    let start = Instant::now();
    assert!(!event_loop.run(Some(ms(10))).unwrap());
    assert!(start.elapsed() >= ms(10), "the loop woke for nothing");
}

pub fn is_readable(fd: impl AsFd, within: Duration) -> bool {
    let mut fds = [PollFd::new(&fd, PollFlags::IN)];
    rustix::event::poll(&mut fds, Some(&within.try_into().unwrap())).unwrap() == 1
}

/// Signals the calling thread.
pub fn raise(signal: Signal) {
    // SAFETY: `raise` takes only a number.
    assert_eq!(unsafe { libc::raise(signal.number()) }, 0);
}

/// A descriptor that is readable from `notify` until `drain`.
#[derive(Clone)]
pub struct EventFd(Rc<OwnedFd>);

impl EventFd {
    pub fn new() -> Self {
        Self(Rc::new(eventfd(0, EventfdFlags::NONBLOCK | EventfdFlags::CLOEXEC).unwrap()))
    }

    pub fn readable() -> Self {
        let eventfd = Self::new();
        eventfd.notify();
        eventfd
    }

    pub fn notify(&self) {
        rustix::io::write(self, &1u64.to_ne_bytes()).unwrap();
    }

    pub fn drain(&self) {
        let _ = rustix::io::read(self, &mut [0; 8]);
    }
}

impl AsFd for EventFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// What callbacks have done, in order.
#[derive(Clone, Default)]
pub struct Trace(Rc<RefCell<Vec<String>>>);

impl Trace {
    pub fn push(&self, word: impl ToString) -> io::Result<()> {
        self.0.borrow_mut().push(word.to_string());
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.0.borrow().len()
    }

    /// The words since the last call, with spaces between them.
    pub fn take(&self) -> String {
        self.0.take().join(" ")
    }

    /// A callback that leaves `word`.
    pub fn note<K: Kind>(
        &self,
        word: &'static str,
    ) -> impl FnMut(&Source<K>) -> io::Result<()> + use<K> {
        let trace = self.clone();
        move |_| trace.push(word)
    }

    /// Leaves `word` when it is dropped.
    pub fn on_drop(&self, word: &'static str) -> impl Sized + use<> {
        let trace = self.clone();
        crate::support::on_drop(move || trace.push(word).unwrap())
    }

    pub fn defer(&self, event_loop: &Loop, word: &'static str) -> Source<Defer> {
        event_loop.add_defer(self.note(word)).unwrap()
    }

    /// A source that draines `eventfd`.
    pub fn io(&self, event_loop: &Loop, eventfd: &EventFd, word: &'static str) -> Source<Io> {
        let (trace, heard) = (self.clone(), eventfd.clone());
        let callback = move |_: &Source<Io>, _| {
            heard.drain();
            trace.push(word)
        };
        event_loop.add_io(eventfd.clone(), Events::IN, callback).unwrap()
    }

    /// A source that leaves its descriptor as it is.
    pub fn watch(
        &self,
        event_loop: &Loop,
        fd: impl AsFd + 'static,
        events: Events,
        word: &'static str,
    ) -> Source<Io> {
        let trace = self.clone();
        event_loop.add_io(fd, events, move |_, _| trace.push(word)).unwrap()
    }

    /// An exact timer on the monotonic clock.
    pub fn timer(&self, event_loop: &Loop, deadline: Duration, word: &'static str) -> Source<Time> {
        let trace = self.clone();
        event_loop
            .add_time(Clock::Monotonic, deadline, EXACT, move |_, _| trace.push(word))
            .unwrap()
    }

    pub fn signal(&self, event_loop: &Loop, signal: Signal) -> Source<sdev::event::Signal> {
        let trace = self.clone();
        event_loop.block_and_add_signal(signal, move |_, info| trace.push(info.signal())).unwrap()
    }
}

/// A callback that does nothing but hold `value`.
pub fn holding<K: Kind>(value: impl Sized) -> impl FnMut(&Source<K>) -> io::Result<()> {
    move |_| {
        let _held = &value;
        Ok(())
    }
}

/// A place for a source that a callback is to drop.
pub type Slot<T> = Rc<RefCell<Option<T>>>;
