//! Rate limits: at most `burst` callbacks in each fixed window.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use super::clock::{micros_down, micros_up};
use super::node::{AnyNode, Callback, Header};
use super::reactor::Reactor;
use super::timers::Due;
use super::{Clock, Limitable, Source};
use crate::wheel::Key;

/// At most `burst` runs in each `interval`. What is over the limit waits for the window's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RateLimit {
    /// The length of a window, which opens with the first run. Zero means no limit.
    pub interval: Duration,
    /// The runs allowed in a window. Zero means no limit.
    pub burst: u32,
}

#[derive(Default)]
pub(super) struct Limiter {
    limit: Cell<Option<RateLimit>>,
    window_end: Cell<u64>,
    /// Runs in the current window; zero if none is open.
    runs: Cell<u32>,
    /// Ends the limit. It exists while the source is limited and not off.
    timer: Cell<Option<Key>>,
    on_expiry: RefCell<Option<Rc<RefCell<Callback>>>>,
}

impl<K: Limitable> Source<K> {
    /// The rate limit, if there is one.
    #[doc(alias = "sd_event_source_get_ratelimit")]
    pub fn rate_limit(&self) -> Option<RateLimit> {
        self.header().extras.get()?.limiter.limit.get()
    }

    /// Sets or removes the rate limit. Either way the count starts afresh.
    ///
    /// # Errors
    ///
    /// `EMFILE` if the loop cannot make its monotonic timer, and those of
    /// [`leave_rate_limit`](Self::leave_rate_limit).
    #[doc(alias = "sd_event_source_set_ratelimit")]
    pub fn set_rate_limit(&self, limit: Option<RateLimit>) -> io::Result<()> {
        let reactor = self.reactor()?;
        let limit = limit.filter(|limit| !limit.interval.is_zero() && limit.burst != 0);
        if limit.is_some() {
            reactor.open_clock(Clock::Monotonic)?;
        }
        reactor.lift_limit(self.node())?;
        let limiter = &self.header().extras().limiter;
        limiter.limit.set(limit);
        limiter.runs.set(0);
        Ok(())
    }

    /// Whether the source is waiting for the end of its window.
    #[doc(alias = "sd_event_source_is_ratelimited")]
    pub fn is_rate_limited(&self) -> bool {
        self.header().limited.get()
    }

    /// Ends the wait early, without the expiry callback. Tells whether there was one to end.
    ///
    /// # Errors
    ///
    /// Those of turning the source on with [`set_mode`](Self::set_mode). It then stays limited.
    #[doc(alias = "sd_event_source_leave_ratelimit")]
    pub fn leave_rate_limit(&self) -> io::Result<bool> {
        self.reactor()?.lift_limit(self.node())
    }

    /// Runs `callback` whenever the source's wait for the end of a window is over.
    #[doc(alias = "sd_event_source_set_ratelimit_expire_callback")]
    pub fn set_rate_limit_expiry(&self, callback: impl FnMut(&Self) -> io::Result<()> + 'static) {
        self.header().extras().limiter.on_expiry.replace(Some(self.bind(callback)));
    }

    /// Removes the expiry callback.
    pub fn clear_rate_limit_expiry(&self) {
        self.header().extras().limiter.on_expiry.take();
    }
}

impl Reactor {
    /// Counts a run of the source, or limits it and gives `false`.
    #[inline]
    pub(super) fn admit(&self, node: &AnyNode) -> bool {
        let Some(extras) = node.header.extras.get() else { return true };
        let limiter = &extras.limiter;
        let Some(limit) = limiter.limit.get() else { return true };
        let now = micros_down(Clock::Monotonic.now());
        if limiter.runs.get() == 0 || now > limiter.window_end.get() {
            limiter.window_end.set(now.saturating_add(micros_up(limit.interval)));
            limiter.runs.set(0);
        }
        if limiter.runs.get() < limit.burst {
            limiter.runs.set(limiter.runs.get() + 1);
            return true;
        }
        self.relist(&node.header, || self.set_limited(&node.header, true));
        self.sync_or_log(node);
        false
    }

    /// Ends a limit whose time is up, and tells whether that ran an expiry callback.
    pub(super) fn end_limit(&self, node: &AnyNode) -> bool {
        if let Err(error) = self.lift_limit(node) {
            self.fail(node, &error);
            return false;
        }
        let callback = node.header.extras().limiter.on_expiry.borrow().clone();
        callback.inspect(|callback| self.run_side_callback(node, callback)).is_some()
    }

    fn lift_limit(&self, node: &AnyNode) -> io::Result<bool> {
        let header = &node.header;
        if !header.limited.get() {
            return Ok(false);
        }
        let put = |limited| self.relist(header, || self.set_limited(header, limited));
        put(false);
        self.sync_or_undo(node, || put(true))?;
        header.extras().limiter.runs.set(0);
        Ok(true)
    }

    /// The source is in no queue while this runs.
    pub(super) fn set_limited(&self, header: &Header, limited: bool) {
        let was_limited = header.limited.replace(limited);
        self.limited.set(self.limited.get() + usize::from(limited) - usize::from(was_limited));
        self.sync_limit_timer(header);
    }

    pub(super) fn sync_limit_timer(&self, header: &Header) {
        let Some(extras) = header.extras.get() else { return };
        let limiter = &extras.limiter;
        if let Some(timer) = limiter.timer.take() {
            self.timers.wheel(Clock::Monotonic).remove(timer);
        }
        if header.limited.get() && header.is_enabled() {
            let mut wheel = self.timers.wheel(Clock::Monotonic);
            let timer = wheel.insert(Due::LimitEnd(header.id.slot));
            wheel.arm(timer, limiter.window_end.get(), 0);
            limiter.timer.set(Some(timer));
        }
    }
}
