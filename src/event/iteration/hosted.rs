//! A free run for a caller that does the sleeping, by waiting for an edge on the loop's descriptor.

use std::io;
use std::time::Duration;

use super::dispatch::dispatch;
use super::wait::{after_poll, note_poll_returned, sleep_limit, wait};
use super::{prepare, skip};
use crate::event::progress::State;
use crate::event::reactor::Reactor;

/// Why a run without sleeping has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    Done,
    /// The loop would sleep now: for at most `limit`, if the kernel has refused to arm a timer.
    Idle {
        limit: Option<Duration>,
    },
}

/// With `kernel_is_quiet`, the caller has just seen that the descriptor is not readable.
pub(in crate::event) fn run(
    reactor: &Reactor,
    kernel_is_quiet: bool,
    done: impl Fn() -> bool,
) -> io::Result<Stop> {
    let Reactor { progress, last_poll, .. } = reactor;
    match kernel_is_quiet {
        true => count_as_empty_poll(reactor)?,
        false => last_poll.outdate(),
    }
    // An event that is still in the epoll makes no new edge, so the caller would sleep through it.
    let mut is_drained = kernel_is_quiet;
    while !done() && !progress.has_panicked() {
        reactor.check_process()?;
        prepare::begin_iteration(reactor);
        if !skip::try_skip_poll(reactor) {
            let is_idle = !reactor.has_work() && !progress.has_panicked();
            if is_idle && done() {
                break;
            }
            // Paused time jumps in a wait that is allowed to sleep, which then does not.
            let jumps = is_idle && reactor.timers.paused_time_to_next().is_some();
            if is_idle && is_drained && !jumps {
                prepare::arm_timers(reactor);
                last_poll.count_wake_up();
                return Ok(Stop::Idle { limit: sleep_limit(reactor) });
            }
            let is_pending = wait(reactor, (!jumps).then_some(Duration::ZERO))?;
            is_drained = last_poll.events.get() == 0;
            if !is_pending {
                continue;
            }
        }
        dispatch(reactor);
    }
    Ok(Stop::Done)
}

fn count_as_empty_poll(reactor: &Reactor) -> io::Result<()> {
    let mut failure = Ok(());
    reactor.progress.set_state(State::Armed);
    note_poll_returned(reactor);
    reactor.last_poll.events.set(0);
    after_poll(reactor, None, &mut failure);
    failure
}
