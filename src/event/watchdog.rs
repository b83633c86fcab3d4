//! Keep-alive pings to the service manager, for as long as the loop turns.

use std::io;
use std::os::fd::OwnedFd;

use rustix::io::Errno;
use rustix::net::{SendFlags, SocketAddrUnix};

use super::clock::uptime;
use super::poller::Token;
use super::reactor::Reactor;
use super::timers::TimerFd;
use super::{Clock, Loop, notify};
use crate::wheel::{NEVER, Window};

pub(super) struct Watchdog {
    period: u64,
    /// From this time on, any iteration pings.
    next_ping: u64,
    /// When an idle loop must wake at the latest, if the kernel refused to arm `timer`.
    unarmed_until: Option<u64>,
    timer: TimerFd,
    manager: Option<(OwnedFd, SocketAddrUnix)>,
}

impl Watchdog {
    fn ping(&mut self, now: u64) {
        let sent = self.manager.as_ref().map(|(socket, address)| {
            rustix::net::sendto(socket, b"WATCHDOG=1", SendFlags::NOSIGNAL, address)
        });
        // A full socket is tried again soon, or a short stall of the manager would cost a period.
        let sixteenths = match sent {
            Some(Err(Errno::AGAIN | Errno::INTR | Errno::NOMEM | Errno::NOBUFS)) => [1, 1, 2],
            _ => [4, 8, 12],
        };
        let [next_ping, earliest, latest] = sixteenths.map(|sixteenths| {
            now.saturating_add(((u128::from(self.period) * sixteenths / 16) as u64).max(1))
        });
        self.next_ping = next_ping;
        self.unarmed_until = self.timer.arm(Window { earliest, latest }).err().map(|_| earliest);
    }
}

/// The period that the service manager asks of this process, in microseconds.
pub(crate) fn requested_period() -> io::Result<Option<u64>> {
    let Some(period) = notify::number_in("WATCHDOG_USEC", 1..=NEVER - 1)? else { return Ok(None) };
    let pid = notify::number_in("WATCHDOG_PID", 1..=i32::MAX as u64)?;
    Ok(pid.is_none_or(|pid| pid == u64::from(std::process::id())).then_some(period))
}

impl Loop {
    /// Starts or stops sending `WATCHDOG=1` to the service manager, and tells whether pings are
    /// now being sent. They are only if `WATCHDOG_USEC` is set and `WATCHDOG_PID` names no other
    /// process. No priority can starve them, but they stop while a callback blocks the thread.
    ///
    /// # Errors
    ///
    /// `EINVAL` if either variable is not a positive number. `EMFILE` for lack of descriptors.
    #[doc(alias = "sd_event_set_watchdog")]
    pub fn set_watchdog(&self, on: bool) -> io::Result<bool> {
        let reactor = &self.0;
        reactor.check_process()?;
        if !on {
            if let Some(watchdog) = reactor.watchdog.take() {
                watchdog.timer.close(reactor);
            }
        } else if !self.has_watchdog()
            && let Some(period) = requested_period().map_err(|_| Errno::INVAL)?
        {
            let address = notify::address().unwrap_or_else(|error| {
                log::warn!("the watchdog has nobody to ping: {error}");
                None
            });
            let manager = address.map(|address| notify::socket().map(|fd| (fd, address)));
            let mut watchdog = Watchdog {
                period,
                next_ping: 0,
                unarmed_until: None,
                manager: manager.transpose()?,
                timer: TimerFd::new(reactor, Clock::Monotonic, Token::Nudge)?,
            };
            watchdog.ping(uptime());
            reactor.watchdog.replace(Some(watchdog));
            reactor.interrupted.set(true);
        }
        Ok(self.has_watchdog())
    }

    /// Whether the loop pings the service manager.
    #[doc(alias = "sd_event_get_watchdog")]
    pub fn has_watchdog(&self) -> bool {
        self.0.watchdog.borrow().is_some()
    }
}

impl Reactor {
    #[inline]
    pub(super) fn feed_watchdog(&self, now: impl FnOnce() -> u64) {
        if let Some(watchdog) = &mut *self.watchdog.borrow_mut() {
            let now = now();
            if now >= watchdog.next_ping {
                watchdog.ping(now);
            }
        }
    }

    #[inline]
    pub(super) fn watchdog_sleep_limit(&self) -> Option<u64> {
        Some(self.watchdog.borrow().as_ref()?.unarmed_until?.saturating_sub(uptime()))
    }
}
