//! The epoll descriptor, and the tokens by which its events find their way back.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

use super::clock::{Clock, timespec};
use super::flags::Events;
use crate::report::try_log;
use crate::sorted_map::SortedMap;
use crate::sys::fork::Process;

/// The kernel reports the descriptor once, until it is modified.
pub(super) const ONCE: Events = Events::from_bits(libc::EPOLLONESHOT as u32);

/// What epoll_wait can count: 24 days.
const LONGEST_WAIT: Duration = Duration::from_millis(i32::MAX as u64);

/// The slot of a source or a relay, with a generation so that a late event misses the next one there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SourceId {
    pub(super) slot: u32,
    generation: u32,
}

impl SourceId {
    pub(super) fn new(slot: u32, serial: u64) -> Self {
        Self { slot, generation: (serial % u64::from(Token::GENERATIONS)) as u32 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Token {
    Source(SourceId),
    Relay(SourceId),
    Clock(u32),
    SignalFd(u32),
    Inotify(u32),
    /// Only ends the wait: there is nothing to hand out. So it is with the watchdog's timer.
    WakeUp,
}

impl Token {
    /// The upper half of a token is a generation below this, or names another variant.
    const GENERATIONS: u32 = u32::MAX - 3;
    /// Set in the lower half, beside the slot.
    const IS_RELAY: u32 = 1 << 31;

    fn pack(self) -> EventData {
        let (upper, lower) = match self {
            Self::Source(id) => (id.generation, id.slot),
            Self::Relay(id) => (id.generation, id.slot | Self::IS_RELAY),
            Self::Clock(key) => (Self::GENERATIONS, key),
            Self::SignalFd(key) => (Self::GENERATIONS + 1, key),
            Self::Inotify(key) => (Self::GENERATIONS + 2, key),
            Self::WakeUp => (Self::GENERATIONS + 3, 0),
        };
        EventData::new_u64(u64::from(upper) << 32 | u64::from(lower))
    }

    #[inline]
    fn unpack(data: EventData) -> Self {
        let (upper, lower) = ((data.u64() >> 32) as u32, data.u64() as u32);
        match upper.checked_sub(Self::GENERATIONS) {
            None if lower & Self::IS_RELAY == 0 => {
                Self::Source(SourceId { slot: lower, generation: upper })
            }
            None => Self::Relay(SourceId { slot: lower ^ Self::IS_RELAY, generation: upper }),
            Some(0) => Self::Clock(lower),
            Some(1) => Self::SignalFd(lower),
            Some(2) => Self::Inotify(lower),
            Some(_) => Self::WakeUp,
        }
    }
}

/// The events of one poll.
#[derive(Default)]
pub(super) struct Batch(Vec<epoll::Event>);

impl Batch {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// Puts the events that have a turn last, by turn. The others stay in the kernel's order.
    #[inline(never)]
    pub(super) fn sort_by_turn(&mut self, turn: impl Fn(Token) -> Option<u64>) {
        let turn = |event: &epoll::Event| turn(Token::unpack(event.data));
        if self.0.is_sorted_by_key(turn) {
            return;
        }
        // Two events can have one turn, if a closed descriptor's duplicate keeps it in the epoll.
        let mut last = SortedMap::new();
        let mut put_last = |turn, event| last.insert((turn, last.len()), event);
        self.0.retain(|event| turn(event).map(|turn| put_last(turn, *event)).is_none());
        last.values().for_each(|&event| self.0.push(event));
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Token, Events)> {
        self.0.iter().map(|&epoll::Event { flags, data, .. }| {
            (Token::unpack(data), Events::from_bits(flags.bits()))
        })
    }
}

#[derive(Debug)]
pub(super) struct Poller {
    epoll: OwnedFd,
    pub(super) owner: Process,
}

impl Poller {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self { owner: Process::current()?, epoll: epoll::create(epoll::CreateFlags::CLOEXEC)? })
    }

    pub(super) fn add(&self, fd: BorrowedFd<'_>, token: Token, events: Events) -> io::Result<()> {
        Ok(epoll::add(&self.epoll, fd, token.pack(), flags(events))?)
    }

    pub(super) fn modify(
        &self,
        fd: BorrowedFd<'_>,
        token: Token,
        events: Events,
    ) -> io::Result<()> {
        Ok(epoll::modify(&self.epoll, fd, token.pack(), flags(events))?)
    }

    /// Does nothing in a forked child, which shares the registration with its parent.
    pub(super) fn remove(&self, fd: BorrowedFd<'_>) {
        let delete = || epoll::delete(&self.epoll, fd);
        // Tried twice: no caller can try again, and a descriptor that is left in the epoll could keep
        // the loop from sleeping. C programs often close theirs first, so a failure is no warning.
        if self.owner.is_current()
            && let Err(errno) = delete().or_else(|_| delete())
        {
            try_log(
                log::Level::Debug,
                module_path!(),
                format_args!("cannot unwatch {fd:?}: {errno}"),
            );
        }
    }

    /// Fills `batch` with up to `room` events.
    #[inline(always)]
    pub(super) fn poll(
        &self,
        batch: &mut Batch,
        room: usize,
        timeout: Option<Duration>,
    ) -> rustix::io::Result<()> {
        batch.0.clear();
        batch.0.reserve(room);
        match timeout {
            Some(time) if !time.is_zero() => self.wait_exactly(batch, time.min(LONGEST_WAIT)),
            _ => self.wait(batch, timeout),
        }
    }

    /// The timeout is rounded up to whole milliseconds.
    #[inline(always)]
    fn wait(&self, batch: &mut Batch, timeout: Option<Duration>) -> rustix::io::Result<()> {
        let timeout = timeout.map(timespec);
        epoll::wait(&self.epoll, spare_capacity(&mut batch.0), timeout.as_ref()).map(drop)
    }

    /// Waits the whole milliseconds, and the rest with a timer. epoll_pwait2(2) would do it in one
    /// call, but a seccomp filter that is older than that call may kill the process for it.
    #[inline(never)]
    fn wait_exactly(&self, batch: &mut Batch, timeout: Duration) -> rustix::io::Result<()> {
        let whole = Duration::from_millis(timeout.as_millis() as u64);
        if whole == timeout {
            return self.wait(batch, Some(whole));
        }
        let deadline = Clock::Monotonic.kernel_now() + timeout;
        self.wait(batch, Some(whole))?;
        let rest = deadline.saturating_sub(Clock::Monotonic.kernel_now());
        if batch.len() != 0 || rest.is_zero() {
            return Ok(());
        }
        // Without the timer, the wait is merely up to a millisecond longer.
        let timer = self.add_timer(rest).ok();
        let result = self.wait(batch, Some(rest));
        timer.inspect(|timer| self.remove(timer.as_fd()));
        result
    }

    fn add_timer(&self, delay: Duration) -> io::Result<OwnedFd> {
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        let value = Itimerspec { it_interval: Timespec::default(), it_value: timespec(delay) };
        timerfd_settime(&timer, TimerfdTimerFlags::empty(), &value)?;
        self.add(timer.as_fd(), Token::WakeUp, Events::IN).map(|()| timer)
    }
}

fn flags(events: Events) -> EventFlags {
    EventFlags::from_bits_retain(events.bits())
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sorting_keeps_events_that_have_the_same_turn() {
        let event =
            |clock| epoll::Event { flags: epoll::EventFlags::IN, data: Token::Clock(clock).pack() };
        let clock = |token| if let Token::Clock(clock) = token { clock } else { unreachable!() };
        let turns = [Some(7), Some(7), None, Some(3)];
        let mut batch = Batch([0, 1, 2, 3].map(event).into());
        batch.sort_by_turn(|token| turns[clock(token) as usize]);
        assert_eq!(batch.iter().map(|(token, _)| clock(token)).collect::<Vec<_>>(), [2, 3, 0, 1]);
    }
}
