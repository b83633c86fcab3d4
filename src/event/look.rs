//! A look at the kernel: poll, hand out the events, and find the timers that are due.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use rustix::io::Errno;

use super::clock::{self, TIME_BASES, duration, micros_down};
use super::node::Class;
use super::poller::{Batch, Poller, SourceId, Token};
use super::reactor::Reactor;
use super::{Clock, Events, Loop};

pub(super) enum Outcome {
    Complete,
    /// A signal handler ran, and nothing was learnt.
    Interrupted,
    /// The expiry callback of a rate limit ran.
    LimitExpired,
}

#[derive(Default)]
pub(super) struct LastLook {
    /// The kernel's monotonic time when it returned. Zero before the first.
    pub(super) uptime: Cell<u64>,
    /// The last stamp that it gave out.
    pub(super) stamp: Cell<u64>,
    /// How many events it brought.
    pub(super) events: Cell<usize>,
    /// The iteration's time on each of `TIME_BASES`. Zero stands for "read it when asked".
    times: [Cell<u64>; 3],
    /// The monotonic one of those, unrounded.
    woke: Cell<Duration>,
    pub(super) wake_ups: Cell<u64>,
}

impl LastLook {
    /// The iteration's time in microseconds.
    #[inline]
    pub(super) fn time(&self, clock: Clock) -> u64 {
        let time = &self.times[clock.base()];
        if time.get() == 0 {
            time.set(self.work_out(clock));
        }
        time.get()
    }

    /// A look reads only the monotonic clock. The others follow from how far it has moved since.
    fn work_out(&self, clock: Clock) -> u64 {
        if clock == Clock::Monotonic {
            return self.read_monotonic();
        }
        self.time(Clock::Monotonic);
        let elapsed = Clock::Monotonic.now().saturating_sub(self.woke.get());
        micros_down(clock.now().saturating_sub(elapsed))
    }

    #[inline]
    fn read_monotonic(&self) -> u64 {
        self.woke.set(Clock::Monotonic.now());
        micros_down(self.woke.get())
    }

    #[inline]
    pub(super) fn forget_times(&self) {
        self.times.iter().for_each(|time| time.set(0));
    }

    /// Makes a free run look again before it takes from its backlog.
    pub(super) fn outdate(&self) {
        self.stamp.set(0);
    }

    #[inline]
    fn read_clocks(&self) {
        self.forget_times();
        let monotonic = self.read_monotonic();
        self.times[Clock::Monotonic.base()].set(monotonic);
        self.uptime.set(if clock::is_paused() { clock::uptime() } else { monotonic });
    }
}

impl Loop {
    /// The time on `clock` at which the last iteration woke, or `None` before the first has.
    pub fn woke_at(&self, clock: Clock) -> Option<Duration> {
        let look = &self.0.last_look;
        (look.uptime.get() != 0).then(|| duration(look.time(clock)))
    }

    /// The time that relative timers count from: [`woke_at`](Self::woke_at), or else the present.
    #[doc(alias = "sd_event_now")]
    pub fn now(&self, clock: Clock) -> Duration {
        self.woke_at(clock).unwrap_or_else(|| duration(micros_down(clock.now())))
    }
}

impl Reactor {
    /// Whatever fails, everything that the kernel reported is handed out first.
    #[inline(always)]
    pub(super) fn look(&self, mut timeout: Option<Duration>) -> io::Result<Outcome> {
        // A prepare callback's panic must not wait for the next event.
        let may_sleep = timeout != Some(Duration::ZERO) && !self.has_work() && !self.has_panicked();
        let jump = may_sleep.then(|| self.paused_time_to_next_timer()).flatten();
        if !may_sleep || jump.is_some() {
            timeout = Some(Duration::ZERO);
        } else if let Some(limit) = self.sleep_limit() {
            timeout = Some(timeout.map_or(limit, |timeout| timeout.min(limit)));
        }

        let look = &self.last_look;
        let mut failure = Ok(());
        let polled = self.poll(&self.poller, timeout, &mut failure, |batch| {
            look.read_clocks();
            self.restore_turns(batch);
        });
        look.wake_ups.set(look.wake_ups.get() + u64::from(may_sleep && jump.is_none()));
        match polled {
            Ok(events) => look.events.set(events),
            Err(Errno::INTR) => return Ok(Outcome::Interrupted),
            Err(errno) => return Err(errno.into()),
        }
        // What a child wrote just before it died must be known as soon as its death is.
        while self.scan_children(&mut failure) {
            let _ = self.poll(&self.poller, Some(Duration::ZERO), &mut failure, |_| ());
        }
        self.feed_watchdog(|| look.uptime.get());
        self.offer_file_events();
        if let Some(jump) = jump.filter(|_| look.events.get() == 0 && !self.has_work()) {
            clock::advance_paused(&TIME_BASES, jump);
            look.read_clocks();
        }
        let outcome = self.expire_timers();
        look.stamp.set(self.stamps.get());
        failure.map(|()| outcome)
    }

    /// Polls, hands out the events and counts them. The first source to fail leaves its error.
    #[inline(always)]
    pub(super) fn poll(
        &self,
        poller: &Poller,
        timeout: Option<Duration>,
        failure: &mut io::Result<()>,
        on_return: impl FnOnce(&mut Batch),
    ) -> rustix::io::Result<usize> {
        // Besides one for each source: the clocks, the watchdog and the signalfd for children.
        let room = self.sources.borrow().len() + 8;
        let mut batch = self.batch.take();
        let polled = poller.poll(&mut batch, room, timeout).map(|()| batch.len());
        if polled.is_ok() {
            on_return(&mut batch);
        }
        for (token, events) in batch.iter() {
            let delivered = match token {
                Token::Source(id) => self.deliver(id, events),
                Token::SignalFd(key) => self.read_signalfd(key),
                Token::Inotify(key) => self.read_inotify(key),
                Token::Clock(key) => {
                    self.timers.note_expiry(key);
                    Ok(())
                }
                Token::Nudge => Ok(()),
            };
            if delivered.is_err() && failure.is_ok() {
                *failure = delivered;
            }
        }
        self.batch.set(batch);
        polled
    }

    #[inline]
    fn deliver(&self, id: SourceId, events: Events) -> io::Result<()> {
        let Some(node) = self.find(id).filter(|node| node.header.is_active()) else {
            return Ok(());
        };
        if node.header.pending.get() {
            self.lookout.count_repeat();
        }
        if node.kind.ready(self, &node.header, events)? {
            match node.header.class {
                Class::Eager => self.run_source(&node),
                _ => self.mark_pending(&node.header),
            }
        }
        Ok(())
    }
}
