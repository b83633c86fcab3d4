//! What is done to a loop and what is seen of it. Equal traces mean equal behaviour.

use std::ffi::c_int;
use std::ops::RangeInclusive;

/// Sources are numbered in the order they are added.
pub type Id = usize;

pub const INITIAL: c_int = 0;
pub const ARMED: c_int = 1;
pub const PENDING: c_int = 2;
pub const FINISHED: c_int = 5;

pub const OFF: c_int = 0;
pub const ON: c_int = 1;
pub const ONESHOT: c_int = -1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Io {
        socket: usize,
        events: u32,
    },
    Time {
        clock: c_int,
        at: u64,
        accuracy: u64,
    },
    Signal(c_int),
    Child {
        child: usize,
        options: c_int,
    },
    Inotify {
        file: usize,
    },
    Defer,
    Post,
    Exit,
    /// Many ever-ready io sources that share one number, so that their order does not show.
    Crowd,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    Add(Kind),
    Change(Id, Change),
    Cause(Cause),
    Prepare,
    Wait,
    Dispatch,
    Run,
    Loop,
    Exit(c_int),
    Now(c_int),
    /// Drops every reference, the loop's last.
    Close,
}

/// A call on a source.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Enabled(c_int),
    Priority(i64),
    IoEvents(u32),
    IoSocket(usize),
    Time(u64),
    /// Sets a relative time, reads it back, then sets a time that is the same in every run.
    TimeRelative {
        by: u64,
        then: u64,
    },
    Accuracy(u64),
    Prepare(bool),
    RateLimit {
        interval: u64,
        burst: u32,
    },
    ExpiryCallback(bool),
    ExitOnFailure(bool),
    Floating(bool),
    /// Calls the getters that a [`Snapshot`] leaves out.
    Inspect,
    Unref,
    DisableUnref,
}

/// Something that happens outside the loop.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Send(usize),
    Drain(usize),
    HangUp(usize),
    Raise(c_int),
    Kill(usize),
    Touch(usize),
    /// Sleeps until every short rate-limit window has ended.
    Outlast,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Callback {
    /// The source's handler, with the gist of its arguments.
    Handler(u64),
    Prepare,
    Expiry,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    Call(Op),
    Returned(Vec<i64>, Snapshot),
    /// What a loop has armed, by clock, once `prepare` has said that it may sleep.
    Asleep(Vec<(c_int, Armed)>),
    /// Whether the loop's descriptor is readable then.
    Readable(bool),
    Enter(Id, Callback, Snapshot),
    Leave(c_int),
    Destroyed(Id),
}

impl Entry {
    pub fn snapshot(&self) -> Option<&Snapshot> {
        match self {
            Self::Returned(_, snapshot) | Self::Enter(_, _, snapshot) => Some(snapshot),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    /// `sd_event_loop` has begun.
    pub running_freely: bool,
    pub state: c_int,
    pub iteration: u64,
    pub exit_code: Option<c_int>,
    pub sources: Vec<SourceState>,
}

impl PartialEq for Snapshot {
    fn eq(&self, other: &Self) -> bool {
        // Running freely, sdev learns of an event only once that could change what runs next.
        let visible = |source: &SourceState| match self.running_freely {
            true => SourceState { pending: 0, revents: 0, ..*source },
            false => *source,
        };
        (self.state, self.iteration, self.exit_code)
            == (other.state, other.iteration, other.exit_code)
            && self.sources.iter().map(visible).eq(other.sources.iter().map(visible))
    }
}

impl Snapshot {
    pub fn source(&self, id: Id) -> Option<&SourceState> {
        self.sources.iter().find(|source| source.id == id)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SourceState {
    pub id: Id,
    pub enabled: c_int,
    pub priority: i64,
    pub pending: c_int,
    pub limited: bool,
    pub revents: u32,
}

/// The time for which a timerfd is set.
#[derive(Clone, Debug)]
pub enum Armed {
    /// The end of a long rate-limit window, which depends on when the sequence ran.
    WindowEnd,
    /// Nanoseconds. The kernel tells only the time left, so the range spans two readings of the clock.
    At(RangeInclusive<u128>),
}

impl PartialEq for Armed {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::WindowEnd, Self::WindowEnd) => true,
            (Self::At(a), Self::At(b)) => a.start() <= b.end() && b.start() <= a.end(),
            _ => false,
        }
    }
}
