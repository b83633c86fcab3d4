//! The workloads for loops that call back.

use std::cell::RefCell;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{EventfdFlags, eventfd};

use crate::{Job, Meter, SEED, Workload, distant, report};

/// The least number of operations between two readings of the clock.
const BATCH: usize = 250;

/// How often the urgent descriptor is made ready, once the timing is done.
const PROBES: usize = 20;

/// Ordinary callbacks between two probes. A prime, so that probes fall all over a loop's batches.
const PROBE_GAP: usize = 137;

/// Which of two priorities a source has.
#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    Normal,
    Urgent,
}

/// What the workloads need of a loop. Sources live until the process ends.
pub trait EventLoop {
    type Timer;

    /// Calls back for as long as `fd` is readable.
    fn watch(&mut self, fd: BorrowedFd<'static>, urgency: Urgency, callback: impl Fn() + 'static);

    /// Adds a timer that is due `delay` after a recent moment.
    fn add_timer(&mut self, delay: Duration) -> Self::Timer;

    fn move_timer(&mut self, timer: &mut Self::Timer, delay: Duration);

    /// Runs one iteration without blocking.
    fn step(&mut self);

    /// Runs freely. A callback ends the process.
    fn run(&mut self);
}

/// Does the job and ends the process.
pub fn run(event_loop: impl EventLoop, job: Job) -> ! {
    match job.workload {
        Workload::ReadyOne | Workload::ReadyMany | Workload::ReadyUrgent => ready(event_loop, job),
        Workload::MoveTimer => move_timer(event_loop, job),
        _ => report::cannot_run("this workload needs tasks"),
    }
}

/// An eventfd that is never closed.
#[derive(Clone, Copy)]
struct Flag(&'static OwnedFd);

impl Flag {
    fn new() -> Self {
        let fd = eventfd(0, EventfdFlags::NONBLOCK).expect("create an eventfd");
        Self(Box::leak(Box::new(fd)))
    }

    fn raise(self) {
        rustix::io::write(self.0, &1u64.to_ne_bytes()).expect("write to an eventfd");
    }

    fn lower(self) {
        rustix::io::read(self.0, &mut [0; 8]).expect("read an eventfd that was reported ready");
    }
}

/// Times the ordinary callbacks, and then, if there is an urgent source, checks the order.
struct Referee {
    meter: Meter,
    calls: Vec<usize>,
    urgent: Option<Flag>,
    phase: Phase,
    probes_done: usize,
    overtaken: usize,
}

enum Phase {
    Timing,
    /// The urgent descriptor becomes ready after this many more callbacks.
    BeforeProbe(usize),
    UrgentIsReady,
}

impl Referee {
    #[inline]
    fn ordinary_ran(&mut self, index: usize) {
        self.calls[index] += 1;
        match (&mut self.phase, self.urgent) {
            (Phase::Timing, _) if self.meter.count(1) => {}
            (_, None) => self.meter.finish(),
            (Phase::Timing, _) => {
                self.meter.report();
                self.phase = Phase::BeforeProbe(PROBE_GAP);
            }
            (Phase::BeforeProbe(0), Some(urgent)) => {
                urgent.raise();
                self.phase = Phase::UrgentIsReady;
            }
            (Phase::BeforeProbe(left), _) => *left -= 1,
            (Phase::UrgentIsReady, _) => self.overtaken += 1,
        }
    }

    fn urgent_ran(&mut self) {
        self.phase = Phase::BeforeProbe(PROBE_GAP);
        self.probes_done += 1;
        if self.probes_done == PROBES {
            let most = self.calls.iter().max().expect("there is a descriptor");
            let least = self.calls.iter().min().expect("there is a descriptor");
            report::figure("overtaken", self.overtaken as f64 / PROBES as f64);
            report::figure("lead", (most - least) as f64);
            report::finish()
        }
    }
}

fn ready(mut event_loop: impl EventLoop, job: Job) -> ! {
    let start_meter = || Meter::start(job.limit, job.size.max(BATCH));
    let urgent = (job.workload == Workload::ReadyUrgent).then(Flag::new);
    let referee: &RefCell<_> = Box::leak(Box::new(RefCell::new(Referee {
        meter: start_meter(),
        calls: vec![0; job.size],
        urgent,
        phase: Phase::Timing,
        probes_done: 0,
        overtaken: 0,
    })));
    for index in 0..job.size {
        let flag = Flag::new();
        flag.raise();
        event_loop.watch(flag.0.as_fd(), Urgency::Normal, move || {
            flag.lower();
            flag.raise();
            referee.borrow_mut().ordinary_ran(index);
        });
    }
    if let Some(flag) = urgent {
        event_loop.watch(flag.0.as_fd(), Urgency::Urgent, move || {
            flag.lower();
            referee.borrow_mut().urgent_ran();
        });
    }
    // Adding the sources is not part of the time.
    referee.borrow_mut().meter = start_meter();
    event_loop.run();
    panic!("the loop stopped while it had ready sources")
}

fn move_timer(mut event_loop: impl EventLoop, job: Job) -> ! {
    let mut random = fastrand::Rng::with_seed(SEED);
    let mut timers: Vec<_> =
        (0..job.size).map(|_| event_loop.add_timer(distant(&mut random))).collect();
    event_loop.step();
    let mut meter = Meter::start(job.limit, BATCH);
    loop {
        for _ in 0..BATCH {
            let timer = &mut timers[random.usize(..job.size)];
            event_loop.move_timer(timer, distant(&mut random));
        }
        // Work that a loop puts off until its next iteration counts too.
        event_loop.step();
        if !meter.count(BATCH) {
            meter.finish()
        }
    }
}
