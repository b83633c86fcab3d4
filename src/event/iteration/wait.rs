//! The second phase: poll the kernel, and make pending what it reports and what is due.

use std::io;
use std::time::Duration;

use rustix::io::Errno;

use super::callback::{fail, run_side_callback, run_source};
use crate::event::clock::{self, TIME_BASES, duration};
use crate::event::flags::Events;
use crate::event::header::{Class, Headers};
use crate::event::node::AnyNode;
use crate::event::poller::{Batch, SourceId, Token};
use crate::event::progress::State;
use crate::event::reactor::Reactor;
use crate::event::timers::Due;
use crate::event::waker_timers::wake_in_a_batch;

/// Tells whether `dispatch` comes next. If not, the iteration is over.
#[inline(always)]
pub(in crate::event) fn wait(reactor: &Reactor, timeout: Option<Duration>) -> io::Result<bool> {
    let result = if reactor.exit.is_in_force() { Ok(true) } else { find_events(reactor, timeout) };
    let is_pending = matches!(result, Ok(true));
    reactor.progress.set_state(if is_pending { State::Pending } else { State::Initial });
    result
}

/// Whatever fails, everything that the kernel reported is handed out first.
#[inline(always)]
fn find_events(reactor: &Reactor, timeout: Option<Duration>) -> io::Result<bool> {
    // A prepare callback's panic must not wait for the next event.
    let may_sleep =
        timeout != Some(Duration::ZERO) && !reactor.has_work() && !reactor.progress.has_panicked();
    // Paused time does not pass in a sleep. It jumps to the next timer instead.
    let jump = may_sleep.then(|| reactor.timers.paused_time_to_next()).flatten();
    let timeout = match may_sleep && jump.is_none() {
        true => begin_sleep(reactor, timeout),
        false => Some(Duration::ZERO),
    };

    // The first error of a source, kept until the others have had their events.
    let mut failure = Ok(());
    let polled = poll(reactor, timeout, &mut failure, |batch| {
        note_poll_returned(reactor);
        restore_turns(reactor, batch);
    });
    if may_sleep && jump.is_none() {
        reactor.last_poll.count_wake_up();
    }
    match polled {
        Ok(events) => reactor.last_poll.events.set(events),
        Err(errno) => {
            reactor.busy_time.begin(clock::uptime);
            // As in sd-event, a signal handler sends the loop on to `dispatch`.
            return if errno == Errno::INTR { Ok(true) } else { Err(errno.into()) };
        }
    }
    let ran_expiry_callback = after_poll(reactor, jump, &mut failure);
    // As in sd-event, an expiry callback ends the iteration.
    failure.map(|()| !ran_expiry_callback && reactor.scheduler.has_pending())
}

/// Gives the timeout for a poll that may sleep.
#[inline(always)]
fn begin_sleep(reactor: &Reactor, timeout: Option<Duration>) -> Option<Duration> {
    reactor.busy_time.end();
    sooner(timeout, sleep_limit(reactor))
}

/// `None` is never.
#[inline(always)]
fn sooner<T: Ord>(one: Option<T>, other: Option<T>) -> Option<T> {
    match (one, other) {
        (Some(one), Some(other)) => Some(one.min(other)),
        (one, other) => one.or(other),
    }
}

/// How long the loop may sleep on account of timers that the kernel has refused to arm.
#[inline(always)]
pub(super) fn sleep_limit(reactor: &Reactor) -> Option<Duration> {
    sooner(reactor.timers.sleep_limit(), reactor.watchdog.sleep_limit()).map(duration)
}

#[inline(always)]
pub(super) fn note_poll_returned(reactor: &Reactor) {
    reactor.last_poll.read_clocks();
    reactor.busy_time.begin(|| reactor.last_poll.uptime());
}

/// Finds the events that no descriptor reports. `jump` is how far paused time moves if there are
/// none at all. Tells whether the expiry callback of a rate limit ran.
#[inline(always)]
pub(super) fn after_poll(
    reactor: &Reactor,
    jump: Option<u64>,
    failure: &mut io::Result<()>,
) -> bool {
    let last_poll = &reactor.last_poll;
    if reactor.children.is_scan_due() {
        scan_children(reactor, failure);
    }
    if let Some(error) = reactor.watchdog.feed_and_check(|| last_poll.uptime()) {
        reactor.warn(format_args!("cannot ping the service manager at NOTIFY_SOCKET: {error}"));
    }
    if reactor.inotify_fds.is_in_use() {
        offer_file_events(reactor);
    }
    if let Some(jump) = jump.filter(|_| last_poll.events.get() == 0 && !reactor.has_work()) {
        clock::advance_paused(&TIME_BASES, jump);
        last_poll.read_clocks();
    }
    let ran_expiry_callback = reactor.timers.is_in_use() && expire_timers(reactor);
    last_poll.complete(reactor.scheduler.last_stamp());
    ran_expiry_callback
}

/// Polls, hands out the events and counts them. The first source to fail leaves its error.
#[inline(always)]
fn poll(
    reactor: &Reactor,
    timeout: Option<Duration>,
    failure: &mut io::Result<()>,
    on_return: impl FnOnce(&mut Batch),
) -> rustix::io::Result<usize> {
    // Besides one for each source: the clocks, the watchdog and the signalfd for children.
    let room = reactor.source_count() + 8;
    let mut batch = reactor.last_poll.batch.take();
    let polled = reactor.registry.poller.poll(&mut batch, room, timeout).map(|()| batch.len());
    if polled.is_ok() {
        on_return(&mut batch);
    }
    for (token, events) in batch.iter() {
        let Reactor { sources, scheduler, children, .. } = reactor;
        let delivered = match token {
            Token::Source(id) => deliver(reactor, id, events),
            Token::Relay(id) => {
                relay(reactor, id, events);
                Ok(())
            }
            Token::SignalFd(key) => reactor.signalfds.read(key, sources, scheduler, children),
            Token::Inotify(key) => reactor.inotify_fds.read(key),
            Token::Clock(key) => {
                reactor.timers.note_expiry(key);
                Ok(())
            }
            Token::WakeUp => Ok(()),
        };
        if delivered.is_err() && failure.is_ok() {
            *failure = delivered;
        }
    }
    reactor.last_poll.batch.set(batch);
    polled
}

#[inline(always)]
fn deliver(reactor: &Reactor, id: SourceId, events: Events) -> io::Result<()> {
    let Some(node) = reactor.sources.find(id).filter(|node| node.header.is_active()) else {
        return Ok(());
    };
    if node.header.pending.get() {
        reactor.registry.urgent.count_wasted_event();
    }
    if node.kind.ready(reactor, &node.header, events)? {
        match node.header.class {
            Class::Eager => run_source(reactor, &node),
            _ => reactor.scheduler.mark_pending(&node.header),
        }
    }
    Ok(())
}

#[inline(always)]
fn relay(reactor: &Reactor, id: SourceId, events: Events) {
    if let Some(subscriber) = reactor.relays.subscriber(id) {
        reactor.progress.catch_panic(|| subscriber.on_events(events));
    }
}

/// Puts the sources that ran without a poll in between last, in the order they ran. Say that A and
/// then B ran, and both are ready again. Polls in between would have queued A first. The kernel may
/// now report B first, which would give A, B, B, A.
#[inline]
fn restore_turns(reactor: &Reactor, batch: &mut Batch) {
    let Some(since) = reactor.last_poll.take_first_skip() else { return };
    let sources = reactor.sources.by_slot();
    batch.sort_by_turn(|token| {
        let Token::Source(id) = token else { return None };
        let header = &sources.get(id.slot)?.header;
        Some(header.stamp.get()).filter(|&ran| ran >= since && !header.pending.get())
    });
}

#[inline(never)]
fn scan_children(reactor: &Reactor, failure: &mut io::Result<()>) {
    while reactor.children.is_scan_due() {
        let mut found = false;
        for node in reactor.children.take_due().into_iter().map(|slot| reactor.sources.get(slot)) {
            match node.kind.ready(reactor, &node.header, Events::IN) {
                Ok(false) => {}
                Ok(true) => {
                    reactor.scheduler.mark_pending(&node.header);
                    found = true;
                }
                Err(error) if failure.is_ok() => *failure = Err(error),
                Err(_) => {}
            }
        }
        if found {
            // What a child wrote just before it died must be known as soon as its death is. If this
            // poll fails, its events wait for the next.
            let _ = poll(reactor, Some(Duration::ZERO), failure, |_| ());
        }
    }
}

#[inline(never)]
fn offer_file_events(reactor: &Reactor) {
    for slot in reactor.inotify_fds.offer_events(&reactor.sources, &reactor.scheduler) {
        reactor.sync_or_warn(&reactor.sources.get(slot));
    }
}

/// Tells whether the expiry callback of a rate limit ran.
#[inline]
pub(super) fn expire_timers(reactor: &Reactor) -> bool {
    let Reactor { timers, sources, .. } = reactor;
    let mut ran_expiry_callback = false;
    for clock in timers.clocks_in_use() {
        while let Some(due) = timers.pop_due(clock, reactor.last_poll.time(clock)) {
            match due {
                Due::Source(slot) => reactor.scheduler.mark_pending(&sources.header(slot)),
                Due::LimitEnd(slot) => {
                    ran_expiry_callback |= end_limit(reactor, &sources.get(slot))
                }
                Due::Wake(waker) => wake_in_a_batch(reactor, clock, waker),
                Due::Woken => {}
            }
        }
    }
    ran_expiry_callback
}

/// Tells whether the source has an expiry callback.
fn end_limit(reactor: &Reactor, node: &AnyNode) -> bool {
    if let Err(error) = reactor.lift_limit(node) {
        fail(reactor, node, &error);
        return false;
    }
    run_side_callback(reactor, node, &node.header.extras().on_limit_expiry)
}
