//! Who runs next, and for how long. The loop and the executor bring the facts; the rule is here.
//!
//! 1. **Priority.** The most urgent pending source runs, and equals take turns. The tasks of one
//!    priority share a run queue, which is one such source.
//! 2. **Slices.** A run queue polls its tasks until something more urgent is pending or its
//!    [`Slice`] is over. That is 200 µs after the kernel was last polled, or 25 µs if any more urgent
//!    source exists. On the paused clock a slice is a number of polls, so that the order of a test
//!    never depends on real time.
//! 3. **The budget.** In one poll a task may do 128 operations that are ready at once. The next one
//!    yields. See [`Budget`].
//! 4. **Yielding.** Before a task that has yielded is polled again, its ready equals have had a turn
//!    and the kernel has been polled, which lets due timers and ready descriptors in. After 16 such
//!    rounds in a row, the kernel is polled only at the end of each slice, so that a loop of quick
//!    yields is not mostly system calls. The clock is then read after every poll, so the slice ends on
//!    time also if the work between the yields turns slow.
//! 5. **Polling the kernel.** Single steps poll it before every callback, as sd-event does. A loop
//!    that runs freely leaves out a poll that could not change what runs next. See [`kernel_poll`].
//! 6. **A hosted tokio.** The loop and tokio take turns: 200 µs of the loop, for which anything more
//!    urgent than normal is never cut short, and then 16 polls of tokio's tasks. sdev's tasks share
//!    one of tokio's budgets for its futures, so their slice and the turn also end when that is spent.
//!    That, or a due timer that waits for news from tokio, ends the turn of urgent tasks too.

use std::cell::Cell;

/// The length of a slice in microseconds. loom replays schedules, so there nothing may depend on the
/// clock.
const SLICE: u64 = if cfg!(loom) { u32::MAX as u64 } else { 200 };
/// The same while something more urgent exists. With one poll that overruns it, this keeps the
/// promise that an urgent task waits for 50 µs or one more poll.
const URGENT_SLICE: u64 = 25;
/// The length of a slice on the paused clock, in polls.
const PAUSED_SLICE: u32 = 64;
/// How many slices in a row end early for a yield.
const EAGER_YIELDS: u8 = 16;
/// The most polls between two readings of the clock, which costs more than a quick poll. A slice
/// starts at one and doubles up to this, so slow polls are noticed early.
const LONGEST_STRIDE: u32 = 32;

/// The loop's turn beside a hosted tokio, in microseconds.
#[cfg(feature = "tokio")]
pub(crate) const HOSTED_TURN: u64 = SLICE;
/// tokio's turn, in polls. At its default of 61, tasks that work 20 µs a poll would make an urgent
/// timer over a millisecond late.
#[cfg(feature = "tokio")]
pub(crate) const HOSTED_POLLS: u32 = 16;

/// What the loop knows when it dispatches a run queue.
#[derive(Clone, Copy)]
pub(crate) struct SliceInfo {
    /// When the kernel was last polled, in microseconds of uptime.
    pub(crate) polled_at: u64,
    /// A more urgent source exists, though it may be idle.
    pub(crate) is_outranked: bool,
    /// Slow polls must not add up to a missed ping.
    pub(crate) has_watchdog: bool,
    pub(crate) is_paused: bool,
}

/// The time for which a run queue may go on polling its tasks.
pub(crate) struct Slice {
    /// In microseconds of uptime. `None` on the paused clock.
    end: Cell<Option<u64>>,
    stride: Cell<u32>,
    longest_stride: Cell<u32>,
    /// All the polls that this thread has made.
    polls: Cell<u64>,
    /// The count of polls at which to ask whether the slice is over.
    next_check: Cell<u64>,
    paused_polls_left: Cell<u32>,
    yielded: Cell<bool>,
    /// In how many slices in a row, before this one, a task has yielded.
    yield_streak: Cell<u8>,
}

impl Slice {
    pub(crate) const fn new() -> Self {
        Self {
            end: Cell::new(None),
            stride: Cell::new(1),
            longest_stride: Cell::new(1),
            polls: Cell::new(0),
            next_check: Cell::new(0),
            paused_polls_left: Cell::new(0),
            yielded: Cell::new(false),
            yield_streak: Cell::new(0),
        }
    }

    #[inline]
    pub(crate) fn begin(&self, info: SliceInfo) {
        let length = if info.is_outranked { URGENT_SLICE } else { SLICE };
        let checks_every_poll = info.is_outranked || info.has_watchdog || info.is_paused;
        self.end.set((!info.is_paused).then_some(info.polled_at + length));
        self.stride.set(1);
        self.longest_stride.set(if checks_every_poll { 1 } else { LONGEST_STRIDE });
        self.next_check.set(0);
        self.paused_polls_left.set(if info.is_outranked { 1 } else { PAUSED_SLICE });
        let streak =
            if self.yielded.take() { self.yield_streak.get().saturating_add(1) } else { 0 };
        self.yield_streak.set(if info.is_paused { 0 } else { streak });
    }

    /// Counts a poll, and tells whether it is time to ask [`is_over`](Self::is_over).
    #[inline]
    pub(crate) fn count_poll(&self) -> bool {
        self.polls.set(self.polls.get() + 1);
        self.polls.get() >= self.next_check.get()
    }

    pub(crate) fn polls(&self) -> u64 {
        self.polls.get()
    }

    #[inline]
    pub(crate) fn is_over(&self, uptime: impl FnOnce() -> u64) -> bool {
        self.stride.set((self.stride.get() * 2).min(self.longest_stride.get()));
        self.next_check.set(self.polls.get() + u64::from(self.stride.get()));
        let Some(end) = self.end.get() else {
            self.paused_polls_left.set(self.paused_polls_left.get().saturating_sub(1));
            return self.paused_polls_left.get() == 0;
        };
        #[cfg(feature = "tokio")]
        if !tokio::task::coop::has_budget_remaining() {
            return true;
        }
        uptime() >= end
    }

    /// The task that is being polled yields. It may be in the middle of long work, so from here on
    /// every poll is checked.
    #[inline]
    pub(crate) fn note_yield(&self) {
        self.yielded.set(true);
        self.longest_stride.set(1);
        self.next_check.set(0);
    }

    /// The kernel must be polled for the next yield, however many came before it.
    pub(crate) fn end_yield_streak(&self) {
        self.yield_streak.set(0);
    }

    /// Whether the slice must end, and the kernel be polled, before a task that has yielded in it is
    /// polled again.
    #[inline]
    pub(crate) fn ends_for_yield(&self) -> bool {
        self.yielded.get() && self.yield_streak.get() < EAGER_YIELDS
    }
}

/// How many more operations that are ready at once the running task may do in this poll.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    left: u8,
    refusals: u16,
    pub(crate) cached_readiness: CachedReadiness,
}

/// Whether in this poll a descriptor was taken for not ready without asking the kernel.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum CachedReadiness {
    Unused,
    /// That was so when the loop last polled the kernel.
    OfLastPoll,
    /// This loop did not watch the descriptor then, so it may have been ready for long.
    Older,
}

impl Budget {
    pub(crate) const FULL: Self =
        Self { left: 128, refusals: 0, cached_readiness: CachedReadiness::Unused };
    /// For futures that are polled outside sdev's tasks, where nobody would refill a budget.
    pub(crate) const UNLIMITED: Self =
        Self { left: u8::MAX, refusals: 0, cached_readiness: CachedReadiness::Unused };

    /// What a refusal leaves for the rest of the poll. Take a `select` whose first branch reads an
    /// endless stream: if it left nothing, the second branch would be refused in every poll too.
    const TOP_UP: u8 = 16;
    /// How many refusals in a poll are followed by a top-up. Without a limit, a loop around a
    /// `select` of two endless streams would always find one of them ready, and never yield.
    const TOP_UPS: u16 = 8;

    #[inline]
    pub(crate) fn is_spent(self) -> bool {
        self.left == 0
    }

    #[inline]
    pub(crate) fn is_unlimited(self) -> bool {
        self.left == Self::UNLIMITED.left
    }

    #[inline]
    pub(crate) fn after_operation(self) -> Self {
        match self.is_unlimited() {
            true => self,
            false => Self { left: self.left.saturating_sub(1), ..self },
        }
    }

    /// The count wraps on purpose. A poll that is refused 65,536 times is not going to yield: it runs
    /// another executor, which would spin for ever without new top-ups.
    pub(crate) fn after_refusal(self) -> Self {
        let left = if self.refusals < Self::TOP_UPS { Self::TOP_UP } else { 0 };
        Self { left, refusals: self.refusals.wrapping_add(1), ..self }
    }
}

/// What a loop that runs freely knows of the source that would run next.
pub(crate) struct Next {
    pub(crate) is_run_queue: bool,
    /// It became pending after the last poll, so equals that wait in the kernel may be older.
    pub(crate) is_newer_than_poll: bool,
    /// A more urgent source exists, or one whose rate limit may end.
    pub(crate) may_be_overtaken: bool,
    /// A task has yielded, a run has just begun, or events wait that only a poll hands out.
    pub(crate) is_poll_required: bool,
    pub(crate) is_paused: bool,
    /// When the kernel was last polled, in microseconds of uptime.
    pub(crate) polled_at: u64,
}

/// What the kernel must be asked before the next source runs.
pub(crate) enum KernelPoll {
    /// Nothing, since it was asked a moment ago.
    Recent,
    /// Nothing, since no answer could come first.
    Needless,
    /// Only about the more urgent sources.
    UrgentOnly,
    Full,
}

/// A full poll reports every ready descriptor, so one before each callback would make a backlog of
/// n cost O(n²).
#[inline]
pub(crate) fn kernel_poll(next: &Next, uptime: impl FnOnce() -> u64) -> KernelPoll {
    if next.is_poll_required {
        KernelPoll::Full
    } else if next.is_run_queue && !next.is_paused && uptime() < next.polled_at + URGENT_SLICE {
        KernelPoll::Recent
    } else if next.is_newer_than_poll {
        KernelPoll::Full
    } else if next.may_be_overtaken {
        KernelPoll::UrgentOnly
    } else {
        KernelPoll::Needless
    }
}
