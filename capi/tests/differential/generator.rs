//! Invents the next call from the seed and from what libsystemd has done so far.

use std::collections::VecDeque;
use std::ffi::c_int;

use fastrand::Rng;
use libc::{CLOCK_BOOTTIME, CLOCK_MONOTONIC, CLOCK_REALTIME};

use crate::kernel::{self, CHILDREN, FILES, FUTURE, LONG_WINDOW, SHORT_WINDOW, SIGNALS, SOCKETS};
use crate::known::{self, Situation};
use crate::profile::Profile;
use crate::trace::{ARMED, FINISHED, INITIAL, PENDING};
use crate::trace::{Callback, Cause, Change, Id, Kind, OFF, ON, ONESHOT, Op, Snapshot};
use crate::world::World;

const SECOND: u64 = 1_000_000;
const MOST_SOURCES: usize = 9;

pub struct Generator {
    rng: Rng,
    profile: Profile,
    calls_left: usize,
    /// Calls that are already decided.
    plan: VecDeque<Op>,
    /// The number of sources that have had their first priority.
    ranked: usize,
    /// The sources that have had a prepare callback.
    preparing: Vec<Id>,
    /// The sources whose handler has run.
    have_run: Vec<Id>,
    /// An always ready source that keeps a free run from sleeping.
    pacemaker: Option<Id>,
    closed: bool,
}

impl Generator {
    pub fn new(rng: Rng, profile: Profile) -> Self {
        Self {
            rng,
            calls_left: profile.length,
            profile,
            plan: VecDeque::new(),
            ranked: 0,
            preparing: Vec::new(),
            have_run: Vec::new(),
            pacemaker: None,
            closed: false,
        }
    }

    /// The next call to make, or `None` to end the callback or the sequence.
    pub fn next(&mut self, world: &World, inside: Option<(Id, Callback)>) -> Option<Op> {
        if let Some(op) = self.plan.pop_front().or_else(|| self.first_priority(world)) {
            return Some(op);
        }
        let now = world.snapshot();
        if let Some((id, callback)) = inside {
            if matches!(callback, Callback::Handler(_)) {
                self.have_run.push(id);
            }
            if self.calls_left == 0 {
                return now.exit_code.is_none().then_some(Op::Exit(0));
            }
            if self.percent(if callback == Callback::Prepare { 75 } else { 40 }) {
                return None;
            }
        } else if self.calls_left == 0 {
            return (!std::mem::replace(&mut self.closed, true)).then_some(Op::Close);
        } else if now.state == FINISHED {
            self.calls_left = self.calls_left.min(6);
        } else if self.time_to_run_freely(&now) {
            return Some(self.start_free_run(world));
        }
        self.calls_left -= 1;
        loop {
            let Some(op) = self.invent(world, &now, inside.map(|(id, _)| id)) else {
                continue;
            };
            let situation = Situation {
                world,
                now: &now,
                inside,
                have_run: &self.have_run,
                profile: &self.profile,
            };
            if !situation.differs_after(op) {
                return Some(op);
            }
        }
    }

    /// What the callback of `id` returns.
    pub fn result(&mut self, world: &World, id: Id) -> c_int {
        self.calls_left = self.calls_left.saturating_sub(1);
        let kind = world.source(id).kind;
        if self.calls_left == 0 && kind == Kind::Exit {
            // Left on, it would run for ever.
            return -libc::EIO;
        }
        if self.pacemaker != Some(id) && known::may_switch_off(kind) && self.percent(6) {
            return -libc::EIO;
        }
        self.rng.i32(0..2)
    }

    fn percent(&mut self, chance: u8) -> bool {
        self.rng.u8(..100) < chance
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn time_to_run_freely(&self, now: &Snapshot) -> bool {
        let due = self.profile.runs_freely && self.calls_left < self.profile.length * 2 / 3;
        due && self.pacemaker.is_none() && now.state == INITIAL
    }

    fn start_free_run(&mut self, world: &World) -> Op {
        let id = world.sources.borrow().len();
        self.pacemaker = Some(id);
        self.ranked += 1;
        if self.rng.bool() {
            self.plan.push_back(Op::Loop);
            return Op::Add(Kind::Crowd);
        }
        let changes = [Change::Priority(i64::MAX), Change::Enabled(ON)];
        self.plan.extend(changes.map(|change| Op::Change(id, change)));
        self.plan.push_back(Op::Loop);
        let overdue = Kind::Time { clock: CLOCK_MONOTONIC, at: 0, accuracy: 1 };
        Op::Add(self.pick(&[Kind::Defer, overdue]))
    }

    fn first_priority(&mut self, world: &World) -> Option<Op> {
        let id = self.ranked;
        if id >= world.sources.borrow().len() {
            return None;
        }
        self.ranked += 1;
        let wanted = self.profile.distinct || self.percent(50);
        wanted.then(|| Op::Change(id, Change::Priority(self.priority(id))))
    }

    /// Always a multiple of ten, which leaves room to settle ties.
    fn priority(&mut self, id: Id) -> i64 {
        match self.profile.distinct {
            true => self.rng.i64(-3..3) * 10_000 + (id as i64 + 1) * 10,
            false => self.pick(&[-100, 0, 0, 0, 100]),
        }
    }

    fn invent(&mut self, world: &World, now: &Snapshot, inside: Option<Id>) -> Option<Op> {
        let few_sources = now.sources.len() < 3;
        match self.rng.u8(..100) {
            0..10 if now.sources.len() < MOST_SOURCES => self.kind().map(Op::Add),
            10..40 if few_sources => self.kind().map(Op::Add),
            10..43 => {
                let any = self.rng.choice(&now.sources)?.id;
                let id = inside.filter(|_| self.percent(40)).unwrap_or(any);
                now.source(id).filter(|_| self.pacemaker != Some(id))?;
                Some(Op::Change(id, self.change(world, id)?))
            }
            43..60 => self.cause().map(Op::Cause),
            60 if self.percent(30) => Some(Op::Exit(self.rng.i32(-2..5))),
            61 => Some(Op::Now(self.clock())),
            // Mostly in the wrong state.
            62 => Some(self.pick(&[Op::Prepare, Op::Wait, Op::Dispatch, Op::Run])),
            63 if now.state != INITIAL => Some(Op::Loop),
            64.. if inside.is_none() => Some(match now.state {
                ARMED => Op::Wait,
                PENDING => Op::Dispatch,
                _ => self.pick(&[Op::Prepare, Op::Run, Op::Run]),
            }),
            _ => None,
        }
    }

    fn kind(&mut self) -> Option<Kind> {
        let bad = self.percent(3);
        Some(match self.rng.u8(..20) {
            0..5 if self.profile.io => Kind::Io {
                socket: self.rng.usize(..SOCKETS + usize::from(bad)),
                events: self.events(),
            },
            5..10 if self.profile.timers => {
                let clock = self.clock();
                Kind::Time { clock, at: self.deadline(clock), accuracy: self.accuracy() }
            }
            10..12 if bad => Kind::Signal(self.pick(&[0, 65, libc::SIGWINCH])),
            10..12 if self.profile.signals => Kind::Signal(self.pick(&SIGNALS)),
            12..14 if self.profile.children => Kind::Child {
                child: self.rng.usize(..CHILDREN),
                options: if bad { 0 } else { libc::WEXITED | self.pick(&[0, libc::WSTOPPED]) },
            },
            14..16 if self.profile.inotify => Kind::Inotify { file: self.rng.usize(..FILES) },
            16..18 if self.profile.defer => Kind::Defer,
            18 if self.profile.post => Kind::Post,
            19 => Kind::Exit,
            _ => return None,
        })
    }

    fn change(&mut self, world: &World, id: Id) -> Option<Change> {
        let source = world.source(id);
        let wrong_kind = self.percent(2);
        let io = wrong_kind || matches!(source.kind, Kind::Io { .. });
        let (timer, clock) = match source.kind {
            Kind::Time { clock, .. } => (true, clock),
            _ => (wrong_kind, CLOCK_MONOTONIC),
        };
        Some(match self.rng.u8(..40) {
            0..10 => {
                Change::Enabled(if wrong_kind { 2 } else { self.pick(&[OFF, ON, ON, ONESHOT]) })
            }
            10..14 => Change::Priority(self.priority(id)),
            14..17 if io => Change::IoEvents(self.events()),
            17..19 if io => Change::IoSocket(self.rng.usize(..SOCKETS + usize::from(wrong_kind))),
            19..24 if timer => Change::Time(self.deadline(clock)),
            24 if timer => Change::TimeRelative {
                by: self.pick(&[0, SECOND, u64::MAX - 1, u64::MAX]),
                then: self.deadline(clock),
            },
            25..27 if timer => Change::Accuracy(self.accuracy()),
            // Prepare callbacks of equal priority are a tie that cannot be settled.
            27..29 if self.profile.prepare && self.may_prepare(id) => {
                self.preparing.push(id);
                Change::Prepare(self.percent(80))
            }
            29..33 if self.profile.rate_limits => {
                let window = if self.profile.short_windows { SHORT_WINDOW } else { LONG_WINDOW };
                let interval = if self.percent(90) { window.as_micros() as u64 } else { 0 };
                Change::RateLimit { interval, burst: self.pick(&[0, 1, 1, 1, 2, 3]) }
            }
            33 if self.profile.rate_limits => Change::ExpiryCallback(self.percent(80)),
            34 => Change::ExitOnFailure(self.rng.bool()),
            35 if source.held => Change::Floating(self.percent(70)),
            36 => Change::Inspect,
            37..39 if source.held => Change::Unref,
            39 if source.held => Change::DisableUnref,
            _ => return None,
        })
    }

    fn may_prepare(&self, id: Id) -> bool {
        self.profile.distinct || self.preparing.iter().all(|&other| other == id)
    }

    fn cause(&mut self) -> Option<Cause> {
        let socket = self.rng.usize(..SOCKETS);
        Some(match self.rng.u8(..30) {
            0..9 if self.profile.io => Cause::Send(socket),
            9..15 if self.profile.io => Cause::Drain(socket),
            15 if self.profile.io && self.percent(40) => Cause::HangUp(socket),
            16..22 if self.profile.signals => Cause::Raise(self.pick(&SIGNALS)),
            22..24 if self.profile.children => Cause::Kill(self.rng.usize(..CHILDREN)),
            24..28 if self.profile.inotify => Cause::Touch(self.rng.usize(..FILES)),
            28.. if self.profile.short_windows => Cause::Outlast,
            _ => return None,
        })
    }

    fn events(&mut self) -> u32 {
        use libc::{EPOLLET, EPOLLIN, EPOLLONESHOT, EPOLLOUT, EPOLLRDHUP};
        let usual =
            self.pick(&[EPOLLIN, EPOLLIN, EPOLLOUT, EPOLLIN | EPOLLOUT, EPOLLIN | EPOLLRDHUP]);
        let events = match self.rng.u8(..40) {
            0 => EPOLLONESHOT,
            1 => 0,
            2..12 => usual | EPOLLET,
            _ => usual,
        };
        events as u32
    }

    fn clock(&mut self) -> c_int {
        match self.rng.u8(..40) {
            0 => self.pick(&[libc::CLOCK_REALTIME_ALARM, libc::CLOCK_BOOTTIME_ALARM]),
            1 => libc::CLOCK_MONOTONIC_RAW,
            2..6 => CLOCK_REALTIME,
            6..10 => CLOCK_BOOTTIME,
            _ => CLOCK_MONOTONIC,
        }
    }

    /// Long past or far ahead, so that the speed of a run decides nothing.
    fn deadline(&mut self, clock: c_int) -> u64 {
        let future = (kernel::now(clock) + FUTURE).as_secs() * SECOND;
        match self.rng.u8(..20) {
            0 => 0,
            1 => u64::MAX,
            2..10 => self.rng.u64(1..SECOND),
            10 => future + self.rng.u64(..1 << 50),
            _ => future + self.span(),
        }
    }

    fn accuracy(&mut self) -> u64 {
        match self.rng.u8(..40) {
            // Not quite the largest: on some boots, libsystemd overflows on that and wakes at once.
            0 => self.pick(&[u64::MAX, u64::MAX / 2]),
            1..8 => 0,
            8..14 => self.rng.u64(1..4),
            _ => self.span(),
        }
    }

    /// Sized to fall between each pair of the grids on which timers coalesce.
    fn span(&mut self) -> u64 {
        let limit = self.pick(&[1000, SECOND / 3, 2 * SECOND, 15 * SECOND, 100 * SECOND]);
        self.rng.u64(..limit)
    }
}
