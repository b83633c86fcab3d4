//! Setting a source's rate limit: at most `burst` callbacks in each fixed window.

use std::io;

use super::clock::Clock;
use super::limiter::RateLimit;
use super::source::{Limitable, Source};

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
            reactor.timers.open(Clock::Monotonic)?;
        }
        reactor.lift_limit(self.node())?;
        let limiter = &self.header().extras().limiter;
        limiter.limit.set(limit);
        limiter.close_window();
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
        self.header().extras().on_limit_expiry.replace(Some(self.bind(callback)));
    }

    /// Removes the expiry callback.
    pub fn clear_rate_limit_expiry(&self) {
        self.header().extras().on_limit_expiry.take();
    }
}
