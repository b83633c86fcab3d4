//! The first phase: what must be done before the loop may sleep.

use super::callback::run_side_callback;
use crate::event::progress::State;
use crate::event::reactor::Reactor;

/// Counts the iteration and runs the prepare callbacks. Gives `false` if the loop is exiting instead.
#[inline(always)]
pub(super) fn begin_iteration(reactor: &Reactor) -> bool {
    let Reactor { exit, progress, scheduler, .. } = reactor;
    if exit.on_idle.get() && exit.code().is_none() && scheduler.is_idle() {
        reactor.request_exit(0);
    }
    if exit.is_in_force() {
        return false;
    }
    progress.count_iteration();
    if scheduler.has_prepare_callbacks() {
        run_prepare_callbacks(reactor);
    }
    if scheduler.has_before_wait() {
        run_before_wait(reactor);
    }
    progress.set_state(State::Armed);
    true
}

fn run_prepare_callbacks(reactor: &Reactor) {
    let Reactor { progress, scheduler, sources, .. } = reactor;
    progress.set_state(State::Preparing);
    while let Some(slot) = scheduler.next_to_prepare(progress.iteration(), sources) {
        let node = sources.get(slot);
        run_side_callback(reactor, &node, &node.header.extras().prepare);
    }
}

fn run_before_wait(reactor: &Reactor) {
    let asked = reactor.scheduler.take_before_wait();
    for node in asked.into_iter().filter_map(|id| reactor.sources.find(id)) {
        node.kind.before_wait(reactor, &node);
    }
}

#[inline(always)]
pub(super) fn arm_timers(reactor: &Reactor) {
    if !reactor.timers.is_in_use() {
        return;
    }
    reactor.timers.arm(|clock, error| {
        reactor.warn(format_args!(
            "cannot arm a timer on {clock:?}, using the poll's timeout: {error}"
        ));
    });
}
