//! Keep-alive pings to the service manager, for as long as the loop turns.

use std::cell::RefCell;
use std::io;

use rustix::io::Errno;

use super::clock::{Clock, uptime};
use super::notify::{self, Address, Attempt, Sender};
use super::poller::{Poller, Token};
use super::timerfd::TimerFd;
use crate::wheel::{NEVER, Window};

struct Pinger {
    period: u64,
    /// From this time on, any iteration pings.
    next_ping: u64,
    /// When an idle loop must wake at the latest, if the kernel refused to arm `timer`.
    unarmed_until: Option<u64>,
    timer: TimerFd,
    /// `None` if there is no address, or a malformed one.
    sender: Option<Sender>,
    /// Whether pings are failing, so that a run of failures is told only once.
    is_failing: bool,
    untold_failure: Option<io::Error>,
}

impl Pinger {
    #[inline]
    fn ping_if_due(&mut self, now: u64) {
        if now >= self.next_ping {
            self.ping(now);
        }
    }

    fn ping(&mut self, now: u64) {
        let is_to_be_retried = match self.sender.as_mut().map(|it| it.try_send("WATCHDOG=1", &[])) {
            None | Some(Ok(Attempt::Sent)) => {
                self.is_failing = false;
                false
            }
            Some(Ok(Attempt::WouldBlock(_))) => true,
            Some(Err(error)) => {
                let errno = Errno::from_io_error(&error);
                if !std::mem::replace(&mut self.is_failing, true) {
                    self.untold_failure = Some(error);
                }
                matches!(errno, Some(Errno::NOMEM | Errno::NOBUFS | Errno::MFILE | Errno::NFILE))
            }
        };
        // The next try comes soon, or a short stall of the manager would cost a period.
        let sixteenths = if is_to_be_retried { [1, 1, 2] } else { [4, 8, 12] };
        let [next_ping, earliest, latest] = sixteenths.map(|sixteenths| {
            now.saturating_add(((u128::from(self.period) * sixteenths / 16) as u64).max(1))
        });
        self.next_ping = next_ping;
        self.unarmed_until = self.timer.arm(Window { earliest, latest }).err().map(|_| earliest);
    }
}

/// The period that the service manager asks of this process, in microseconds. An infinite one,
/// from `WatchdogSec=infinity`, asks for no pings.
pub(crate) fn requested_period() -> io::Result<Option<u64>> {
    let Some(period) = notify::number_in("WATCHDOG_USEC", 1..=NEVER)? else { return Ok(None) };
    let pid = notify::number_in("WATCHDOG_PID", 1..=i32::MAX as u64)?;
    let is_for_us = pid.is_none_or(|pid| pid == u64::from(std::process::id()));
    Ok((is_for_us && period != NEVER).then_some(period))
}

#[derive(Default)]
pub(super) struct Watchdog(RefCell<Option<Pinger>>);

impl Watchdog {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.0.borrow().is_some()
    }

    /// Sends the first ping, if the manager asks for any. `on_bad_address` hears if they go nowhere.
    pub(super) fn start(
        &self,
        poller: &Poller,
        on_bad_address: impl FnOnce(io::Error),
    ) -> io::Result<()> {
        // sd-event refuses an infinite period. The runtime does not come here with one.
        notify::number_in("WATCHDOG_USEC", 1..=NEVER - 1).map_err(|_| Errno::INVAL)?;
        let Some(period) = requested_period().map_err(|_| Errno::INVAL)? else { return Ok(()) };
        let address = Address::from_environment().map_err(on_bad_address).unwrap_or_default();
        let mut pinger = Pinger {
            period,
            next_ping: 0,
            unarmed_until: None,
            sender: address.map(Sender::new).transpose()?,
            is_failing: false,
            untold_failure: None,
            timer: TimerFd::new(poller, Clock::Monotonic, Token::WakeUp)?,
        };
        pinger.ping(uptime());
        self.0.replace(Some(pinger));
        Ok(())
    }

    pub(super) fn stop(&self, poller: &Poller) {
        if let Some(pinger) = self.0.take() {
            pinger.timer.close(poller);
        }
    }

    /// Pings if it is time to.
    #[inline]
    pub(super) fn feed(&self, now: impl FnOnce() -> u64) {
        if let Some(pinger) = &mut *self.0.borrow_mut() {
            pinger.ping_if_due(now());
        }
    }

    /// `feed` for where a logger may run: it also gives a failure that has not been told yet.
    #[inline]
    pub(super) fn feed_and_check(&self, now: impl FnOnce() -> u64) -> Option<io::Error> {
        let mut pinger = self.0.borrow_mut();
        let pinger = pinger.as_mut()?;
        pinger.ping_if_due(now());
        pinger.untold_failure.take()
    }

    /// How long the loop may sleep, if the kernel has refused to arm the timer.
    #[inline]
    pub(super) fn sleep_limit(&self) -> Option<u64> {
        Some(self.0.borrow().as_ref()?.unarmed_until?.saturating_sub(uptime()))
    }
}
