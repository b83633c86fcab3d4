//! Running callbacks, and what follows when one fails.
//!
//! The path to a callback is always inlined: after a system call, each return is mispredicted.

use std::cell::RefCell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use super::node::{AnyNode, Callback, Class, Header};
use super::reactor::Reactor;
use super::{Clock, Mode, State};

impl Reactor {
    /// Runs at most one source. Gives `false` if the loop has now finished.
    #[inline(always)]
    pub(super) fn dispatch(&self) -> bool {
        if self.is_exiting() {
            return self.dispatch_exit();
        }
        let first = self.ready.borrow().first();
        if let Some(slot) = first {
            self.state.set(State::Running);
            self.dispatch_pending(&self.node(slot));
        }
        self.state.set(State::Initial);
        true
    }

    #[inline(always)]
    fn dispatch_pending(&self, node: &AnyNode) {
        let header = &node.header;
        if !self.admit(node) {
            return;
        }
        self.clear_pending(header);
        if header.class == Class::Defer {
            self.mark_pending(header);
        } else {
            header.stamp.set(self.next_stamp());
        }
        self.running.set(header.priority.get());
        self.interrupted.set(false);
        self.mark_posts_after(header);
        self.run_source(node);
        // Again, for those that the callback added or turned on.
        self.mark_posts_after(header);
    }

    fn dispatch_exit(&self) -> bool {
        let first = self.exits.borrow().first();
        let Some(slot) = first else {
            self.state.set(State::Finished);
            return false;
        };
        self.iteration.set(self.iteration.get() + 1);
        self.state.set(State::Exiting);
        let node = self.node(slot);
        self.mark_posts_after(&node.header);
        self.run_source(&node);
        self.state.set(State::Initial);
        true
    }

    #[inline(always)]
    pub(super) fn run_source(&self, node: &AnyNode) {
        let header = &node.header;
        if header.mode.get() == Mode::Oneshot {
            self.turn_off(node);
        }
        let result = self.call(node, &mut **header.callback.borrow_mut());
        if !self.is_inherited() {
            node.kind.finish(self, header);
        }
        if let Err(error) = result {
            self.fail(node, &error);
        }
    }

    pub(super) fn run_prepare_callbacks(&self) {
        let iteration = self.iteration.get();
        loop {
            let first = self.prepares.borrow().first().copied();
            let Some((_, _, _, slot)) = first.filter(|&(last, ..)| last < iteration) else { break };
            let node = self.node(slot);
            let extras = node.header.extras();
            {
                let mut prepares = self.prepares.borrow_mut();
                prepares.pop_first();
                prepares.insert((iteration, node.header.priority.get(), node.header.serial, slot));
                extras.prepared.set(iteration);
            }
            let callback = extras.prepare.borrow().clone();
            callback.inspect(|callback| self.run_side_callback(&node, callback));
        }
    }

    /// Runs a prepare or expiry callback.
    pub(super) fn run_side_callback(&self, node: &AnyNode, callback: &RefCell<Callback>) {
        let result = self.call(node, &mut *callback.borrow_mut());
        if let Err(error) = result {
            self.fail(node, &error);
        }
    }

    #[inline]
    fn mark_posts_after(&self, header: &Header) {
        if !self.posts.borrow().is_empty() && header.class != Class::Post {
            self.mark_posts();
        }
    }

    #[inline(never)]
    fn mark_posts(&self) {
        self.posts.borrow().values().for_each(|&slot| self.mark_pending(&self.node(slot).header));
    }

    #[inline(always)]
    fn call(&self, node: &AnyNode, callback: &mut Callback) -> io::Result<()> {
        // A run queue times each of its tasks instead.
        let threshold = self
            .stall_threshold
            .get()
            .filter(|_| !matches!(node.header.class, Class::Tasks | Class::Chores));
        let timing = threshold.map(|threshold| (threshold, Clock::Monotonic.kernel_now()));
        let result = self.guard(callback);
        if let Some((threshold, start)) = timing {
            report_stall(node, threshold, start);
        }
        result.unwrap_or_else(|| Err(io::Error::other("its callback panicked")))
    }

    /// Runs users' code, keeping its panic for the end of the step.
    #[inline(always)]
    pub(super) fn guard<T>(&self, code: impl FnOnce() -> T) -> Option<T> {
        catch_unwind(AssertUnwindSafe(code))
            .map_err(|panic| self.panic.replace(self.panic.take().or(Some(panic))))
            .ok()
    }

    #[inline]
    pub(super) fn has_panicked(&self) -> bool {
        self.panic.borrow().is_some()
    }

    #[cold]
    pub(super) fn fail(&self, node: &AnyNode, error: &io::Error) {
        if node.header.exit_on_failure.get() {
            log::error!("{node} failed, so the loop exits: {error}");
            self.request_exit(error.raw_os_error().unwrap_or(libc::EIO).wrapping_neg());
        } else {
            log::warn!("{node} failed and is turned off: {error}");
        }
        if node.header.attached.get() {
            self.turn_off(node);
        }
    }
}

#[cold]
fn report_stall(node: &AnyNode, threshold: Duration, start: Duration) {
    let held = Clock::Monotonic.kernel_now() - start;
    if held > threshold {
        log::warn!("{node} held the loop for {held:?}");
    }
}
