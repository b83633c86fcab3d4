//! Doing without a poll of the kernel, in a loop that runs freely. `fairness` has the rule.

use super::wait::expire_timers;
use crate::event::clock::{is_paused, uptime};
use crate::event::flags::Events;
use crate::event::header::{Class, Headers};
use crate::event::priority::Priority;
use crate::event::reactor::Reactor;
use crate::fairness::{KernelPoll, Next, kernel_poll};

/// A poll with fewer events than this costs about as much as one of the urgent poller.
const SMALL_BATCH: usize = 16;

/// Tells whether the first pending source may run at once. If so, this has stood in for `wait`.
#[inline(always)]
pub(super) fn try_skip_poll(reactor: &Reactor) -> bool {
    let Reactor { scheduler, last_poll, .. } = reactor;
    let Some(slot) = scheduler.first_pending() else { return false };
    let (class, priority, stamp) = {
        let header = reactor.sources.header(slot);
        (header.class, header.priority.get(), header.stamp.get())
    };
    last_poll.forget_times();
    let next = Next {
        is_run_queue: class == Class::Tasks,
        is_newer_than_poll: last_poll.is_older_than(stamp),
        may_be_overtaken: scheduler.may_overtake(priority),
        is_poll_required: last_poll.is_outdated() || reactor.has_unseen_events(),
        is_paused: class == Class::Tasks && is_paused(),
        polled_at: last_poll.uptime(),
    };
    match kernel_poll(&next, uptime) {
        KernelPoll::Recent => return true,
        KernelPoll::Needless => {}
        KernelPoll::UrgentOnly if is_nothing_more_urgent(reactor, priority) => {
            expire_timers(reactor);
        }
        KernelPoll::UrgentOnly | KernelPoll::Full => return false,
    }
    reactor.watchdog.feed(uptime);
    if class == Class::Event {
        last_poll.note_skip(scheduler.last_stamp());
    }
    true
}

/// Asks the urgent poller. Gives `false` also if that does not pay.
fn is_nothing_more_urgent(reactor: &Reactor, priority: Priority) -> bool {
    let urgent = &reactor.registry.urgent;
    if reactor.last_poll.events.get() < SMALL_BATCH {
        return false;
    }
    if urgent.is_worth_building(priority, reactor.source_count()) {
        build_urgent_poller(reactor, priority);
    }
    urgent.is_quiet(priority)
}

#[cold]
fn build_urgent_poller(reactor: &Reactor, threshold: Priority) {
    let urgent = &reactor.registry.urgent;
    let nodes = reactor.sources.select(|header| header.urgency() < threshold);
    // A relay may wake a task of any priority. One whose descriptor is out of reach may still have
    // events in the main epoll.
    let relays = reactor.relays.all();
    if !nodes.iter().all(|node| node.kind.allows_second_poller())
        || !relays.iter().all(|relay| relay.with_descriptor(&mut |_, _| ()))
    {
        return urgent.postpone();
    }
    urgent.build(threshold, |add| {
        nodes.iter().for_each(|node| node.kind.with_descriptor(add));
        relays.iter().for_each(|relay| _ = relay.with_descriptor(add));
        reactor.signalfds.for_each(|fd| add(fd, Events::IN));
        reactor.inotify_fds.for_each_watched(|fd| add(fd, Events::IN));
    });
}
