//! Calling users' code, and what follows when it fails.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use log::Level;

use crate::event::clock::Clock;
use crate::event::header::{Callback, Class, Mode};
use crate::event::node::AnyNode;
use crate::event::reactor::Reactor;

#[inline(always)]
pub(super) fn run_source(reactor: &Reactor, node: &AnyNode) {
    let header = &node.header;
    if header.mode.get() == Mode::Oneshot {
        reactor.turn_off(node);
    }
    let result = call(reactor, node, &mut **header.callback.borrow_mut());
    if !reactor.is_inherited() {
        node.kind.finish(reactor, header);
    }
    if let Err(error) = result {
        fail(reactor, node, &error);
    }
}

/// Runs a prepare or expiry callback, and tells whether there was one.
pub(super) fn run_side_callback(
    reactor: &Reactor,
    node: &AnyNode,
    callback: &RefCell<Option<Rc<RefCell<Callback>>>>,
) -> bool {
    // A clone, since the callback may replace itself.
    let Some(callback) = callback.borrow().clone() else { return false };
    let result = call(reactor, node, &mut *callback.borrow_mut());
    if let Err(error) = result {
        fail(reactor, node, &error);
    }
    true
}

#[inline(always)]
fn call(reactor: &Reactor, node: &AnyNode, callback: &mut Callback) -> io::Result<()> {
    // A run queue times each of its tasks instead.
    let threshold = (reactor.busy_time.stall_threshold.get())
        .filter(|_| !matches!(node.header.class, Class::Tasks | Class::Internal));
    let timing = threshold.map(|threshold| (threshold, Clock::Monotonic.kernel_now()));
    let result = reactor.progress.catch_panic(callback);
    if let Some((threshold, start)) = timing {
        report_stall(node, threshold, start);
    }
    result.unwrap_or_else(|| Err(io::Error::other("its callback panicked")))
}

#[cold]
fn report_stall(node: &AnyNode, threshold: Duration, start: Duration) {
    let held = Clock::Monotonic.kernel_now() - start;
    if held > threshold {
        node.report(Level::Warn, format_args!("held the loop for {held:?}"));
    }
}

#[cold]
pub(super) fn fail(reactor: &Reactor, node: &AnyNode, error: &io::Error) {
    if node.header.exit_on_failure.get() {
        node.report(Level::Error, format_args!("failed, so the loop exits: {error}"));
        reactor.request_exit(error.raw_os_error().unwrap_or(libc::EIO).wrapping_neg());
    } else {
        node.report(Level::Warn, format_args!("failed and is turned off: {error}"));
    }
    if node.header.attached.get() {
        reactor.turn_off(node);
    }
}
