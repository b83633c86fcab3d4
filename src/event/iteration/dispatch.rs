//! The third phase: run one source.

use super::callback::run_source;
use crate::event::node::AnyNode;
use crate::event::progress::State;
use crate::event::reactor::Reactor;

/// Runs at most one source. Gives `false` if the loop has now finished.
#[inline(always)]
pub(in crate::event) fn dispatch(reactor: &Reactor) -> bool {
    if reactor.exit.is_in_force() {
        return dispatch_exit(reactor);
    }
    if let Some(slot) = reactor.scheduler.first_pending() {
        reactor.progress.set_state(State::Running);
        dispatch_pending(reactor, &reactor.sources.get(slot));
    }
    reactor.progress.set_state(State::Initial);
    true
}

#[inline(always)]
fn dispatch_pending(reactor: &Reactor, node: &AnyNode) {
    let header = &node.header;
    if header.extras.get().is_some_and(|extras| !extras.limiter.admits()) {
        return reactor.impose_limit(node);
    }
    reactor.scheduler.before_callback(header, &reactor.sources);
    run_source(reactor, node);
    reactor.scheduler.after_callback(header, &reactor.sources);
}

fn dispatch_exit(reactor: &Reactor) -> bool {
    let Reactor { progress, scheduler, sources, .. } = reactor;
    let Some(slot) = scheduler.first_exit() else {
        progress.set_state(State::Finished);
        return false;
    };
    progress.count_iteration();
    progress.set_state(State::Exiting);
    scheduler.trigger_posts(sources);
    run_source(reactor, &sources.get(slot));
    progress.set_state(State::Initial);
    true
}
