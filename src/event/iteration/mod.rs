//! One iteration of the loop, in sd-event's three phases: [`prepare`], [`wait`], [`dispatch`].
//!
//! A program can take them as single steps, or let the loop *run freely*, as `run_to_exit` and
//! `block_on` do. The order of callbacks is the same, but a free run [`skip`]s the polls that could
//! not change it.
//!
//! The path to a callback is always inlined: after a system call, each return is mispredicted.

mod callback;
mod dispatch;
#[cfg(feature = "tokio")]
pub(super) mod hosted;
mod prepare;
mod skip;
mod wait;

use std::io;
use std::time::Duration;

pub(super) use dispatch::dispatch;
pub(super) use wait::wait;

use super::progress::State;
use super::reactor::Reactor;

/// An iteration of a loop that runs freely, until `done`.
#[inline(always)]
pub(super) fn iterate(reactor: &Reactor, done: impl Fn() -> bool) -> io::Result<()> {
    prepare::begin_iteration(reactor);
    if !reactor.exit.is_in_force() && !skip::try_skip_poll(reactor) {
        if !reactor.has_work() {
            // A prepare callback may have brought about what the caller waits for.
            if done() {
                reactor.progress.set_state(State::Initial);
                return Ok(());
            }
            prepare::arm_timers(reactor);
        }
        if !wait(reactor, None)? {
            return Ok(());
        }
    }
    dispatch(reactor);
    Ok(())
}

/// The first phase as a single step. If there is work already, it includes a wait that does not
/// sleep. Tells whether `dispatch` comes next.
pub(super) fn prepare(reactor: &Reactor) -> io::Result<bool> {
    if !prepare::begin_iteration(reactor) {
        reactor.progress.set_state(State::Pending);
        return Ok(true);
    }
    prepare::arm_timers(reactor);
    if !reactor.has_work() {
        return Ok(false);
    }
    while !wait(reactor, Some(Duration::ZERO))? {
        reactor.progress.set_state(State::Armed);
        // An expiry callback makes a wait report nothing, whatever is pending. Then wait again.
        if !reactor.scheduler.has_pending() {
            prepare::arm_timers(reactor);
            return Ok(false);
        }
    }
    Ok(true)
}
