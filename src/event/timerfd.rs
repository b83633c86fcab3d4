//! The kernel's timers, armed for the instants at which the whole machine wakes.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;
use std::time::Duration;

use rustix::io::Errno;
use rustix::time::{
    DynamicClockId, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec,
};

use super::clock::{Clock, duration, timespec};
use super::flags::Events;
use super::poller::{Poller, Token};
use crate::wheel::{self, NEVER, Window};

/// A timerfd. It is watched for edges and never read, since setting it clears it.
pub(super) struct TimerFd {
    fd: OwnedFd,
    armed: u64,
}

impl TimerFd {
    pub(super) fn new(poller: &Poller, clock: Clock, token: Token) -> io::Result<Self> {
        let (id, alarm) = match clock {
            Clock::Monotonic => (TimerfdClockId::Monotonic, None),
            Clock::Boottime => (TimerfdClockId::Boottime, None),
            Clock::Realtime => (TimerfdClockId::Realtime, None),
            Clock::BoottimeAlarm => {
                (TimerfdClockId::BoottimeAlarm, Some(DynamicClockId::BoottimeAlarm))
            }
            Clock::RealtimeAlarm => {
                (TimerfdClockId::RealtimeAlarm, Some(DynamicClockId::RealtimeAlarm))
            }
        };
        // Without a hardware clock the kernel still makes the timer, but it would wake nothing.
        if alarm.is_some_and(|alarm| rustix::time::clock_gettime_dynamic(alarm).is_err()) {
            return Err(Errno::OPNOTSUPP.into());
        }
        let fd = rustix::time::timerfd_create(id, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
        poller.add(fd.as_fd(), token, Events::IN | Events::EDGE)?;
        Ok(Self { fd, armed: NEVER })
    }

    /// Arms it for the machine's common wake-up in `window`.
    pub(super) fn arm(&mut self, window: Window) -> io::Result<()> {
        let time = wheel::wake_up(window, phase());
        if time != self.armed {
            let it_value = match time {
                NEVER => Duration::ZERO,
                0 => Duration::from_nanos(1),
                _ => duration(time),
            };
            let value =
                Itimerspec { it_interval: Timespec::default(), it_value: timespec(it_value) };
            rustix::time::timerfd_settime(&self.fd, TimerfdTimerFlags::ABSTIME, &value)?;
            self.armed = time;
        }
        Ok(())
    }

    /// It has fired, and so must be set again even for the same time.
    pub(super) fn note_expiry(&mut self) {
        self.armed = NEVER;
    }

    pub(super) fn close(self, poller: &Poller) {
        poller.remove(self.fd.as_fd());
    }
}

/// The offset of the wake-up grids, which every process on the machine derives alike.
fn phase() -> u64 {
    fn read_id(path: &str) -> io::Result<Option<u128>> {
        match std::fs::read_to_string(path) {
            Ok(text) => Ok(u128::from_str_radix(&text.trim().replace('-', ""), 16).ok()),
            Err(error) => match Errno::from_io_error(&error) {
                Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => Err(error),
                _ => Ok(None),
            },
        }
    }

    // One for the process, since it never changes and costs a file to read.
    static PHASE: OnceLock<u64> = OnceLock::new();
    if let Some(&phase) = PHASE.get() {
        return phase;
    }
    let paths = ["/proc/sys/kernel/random/boot_id", "/etc/machine-id"];
    // Descriptors or memory may be short only now, so the next call tries again.
    let Ok(id) = paths.into_iter().find_map(|path| read_id(path).transpose()).unwrap_or(Ok(0))
    else {
        return 0;
    };
    // As sd-event does: the id's bytes in printed order, read as two native-endian numbers.
    let half = |half: u128| u64::from_ne_bytes((half as u64).to_be_bytes());
    *PHASE.get_or_init(|| (half(id >> 64) ^ half(id)) % 60_000_000)
}
