//! Every contest: its work, its contestants, its figures and their targets.

use workloads::{Workload, sockets};

use crate::contestant::Contestant::{
    self, Bare, Calloop, Epoll, Libev, Libsystemd, Monoio, Sdev, Smol, Tokio,
};
use crate::target::Bound::{self, AtLeast, AtMost, Below};
use crate::target::Reference::{self, BestPeer, Nothing, Peer};
use crate::target::Target;

const RUNTIMES: &[Contestant] = &[Sdev, Tokio, Smol, Monoio];
const RUNTIMES_AND_FLOORS: &[Contestant] = &[Sdev, Bare, Epoll, Tokio, Smol, Monoio];
const LOOPS: &[Contestant] = &[Sdev, Libsystemd, Libev, Calloop];

pub struct Contest {
    pub name: &'static str,
    pub group: Group,
    pub work: Work,
    /// With more than one size, the contest is a series.
    pub sizes: Vec<usize>,
    pub contestants: Vec<Contestant>,
    pub metrics: Vec<Metric>,
    /// A cap for what is slow, or the same every time.
    pub most_rounds: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Group {
    Targets,
    Scaling,
    Footprint,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    Job(Workload),
    Http,
    Hello,
}

/// A figure to show.
pub struct Metric {
    /// Its name in a contestant's output.
    pub key: &'static str,
    pub unit: Unit,
    pub title: &'static str,
    pub target: Option<Target>,
}

#[derive(Clone, Copy)]
pub enum Unit {
    Nanoseconds,
    Bytes,
    Number,
}

pub fn all() -> Vec<Contest> {
    let groups = [tasks(), vec![http()], callbacks(), scaling(), vec![hello()]];
    groups.into_iter().flatten().collect()
}

fn tasks() -> Vec<Contest> {
    let contest = |workload| Contest::of(workload, RUNTIMES);
    vec![
        contest(Workload::Spawn)
            .time("Spawn, run and join, 1,000 at a time")
            .target(AtMost(1.0), BestPeer),
        contest(Workload::Wake)
            .time("One task wakes another, 50 pairs")
            .target(AtMost(1.0), BestPeer),
        contest(Workload::Timeout)
            .time("Arm and cancel a timeout beside 100,000 timers")
            .target(Below(1.0), BestPeer),
        contest(Workload::Memory)
            .most_rounds(1)
            .show("each", Unit::Bytes, "Memory for each of a million sleeping tasks")
            .target(Below(1.0), BestPeer),
        Contest::of(Workload::Tcp, RUNTIMES_AND_FLOORS)
            .time("64-byte TCP round trip, 100 connections")
            .target(AtMost(1.15), Peer(Bare)),
        contest(Workload::Signal).time("From a signal to its task").target(AtMost(1.0), BestPeer),
        contest(Workload::Child)
            .show("cpu", Unit::Nanoseconds, "Parent's CPU time per child, 500 at once")
            .target(AtMost(1.0), BestPeer),
        contest(Workload::Sleep)
            .show("late", Unit::Nanoseconds, "Lateness of an exact 200 µs sleep")
            .target(AtMost(1.0), BestPeer),
        contest(Workload::Naps)
            .most_rounds(1)
            .show("rate", Unit::Number, "Wake-ups a second, 1,000 napping tasks")
            .target(AtMost(4.0), Nothing),
        contest(Workload::Urgent)
            .show("late", Unit::Nanoseconds, "Lateness of an urgent task among 1,000 busy")
            .target(AtMost(0.01), BestPeer),
    ]
}

fn http() -> Contest {
    Contest::new("http", Work::Http, 100, &[Sdev, Tokio])
        .show("rate", Unit::Number, "HTTP requests a second under wrk")
        .target(AtLeast(1.0), Peer(Tokio))
        .show("p99", Unit::Nanoseconds, "HTTP latency, 99th percentile")
        .target(AtMost(1.0), Peer(Tokio))
}

fn callbacks() -> Vec<Contest> {
    let contest = |workload| Contest::of(workload, LOOPS);
    vec![
        contest(Workload::ReadyOne)
            .time("C API, one ready descriptor")
            .target(AtMost(1.0), Peer(Libsystemd)),
        contest(Workload::ReadyMany)
            .time("C API, 1,000 ready descriptors")
            .target(AtMost(1.25), Peer(Libev)),
        contest(Workload::ReadyUrgent)
            .time("C API, 1,000 ready and an idle urgent source")
            .target(AtMost(0.1), Peer(Libsystemd))
            .show("overtaken", Unit::Number, "Order: callbacks ahead of the urgent one")
            .target(AtMost(1.0), Peer(Libsystemd))
            .show("lead", Unit::Number, "Order: turns that one equal gains on another")
            .target(AtMost(1.0), Peer(Libsystemd)),
        contest(Workload::MoveTimer)
            .time("C API, moving one of 100,000 timers")
            .target(AtMost(1.0 / 3.0), Peer(Libsystemd)),
    ]
}

fn scaling() -> Vec<Contest> {
    const THOUSAND_TO_MILLION: [usize; 4] = [1_000, 10_000, 100_000, 1_000_000];
    let most_connections = sockets::most_connections().clamp(1_001, 10_000);
    let contests = [
        Contest::of(Workload::Spawn, RUNTIMES)
            .series("scale-tasks", &THOUSAND_TO_MILLION)
            .time("Spawn, run and join, by tasks at a time"),
        Contest::of(Workload::Timeout, RUNTIMES)
            .series("scale-timers", &THOUSAND_TO_MILLION)
            .time("Arm and cancel a timeout, by timers beside it"),
        Contest::of(Workload::Tcp, RUNTIMES_AND_FLOORS)
            .series("scale-connections", &[100, 1_000, most_connections])
            .time("64-byte TCP round trip, by connections"),
        Contest::of(Workload::Burst, RUNTIMES)
            .most_rounds(1)
            .show("first", Unit::Bytes, "Memory in a burst of a million tasks")
            .show("growth", Unit::Number, "Memory in a second burst, over the first")
            .target(AtMost(1.05), Nothing)
            .show("kept", Unit::Bytes, "Memory kept after both bursts"),
    ];
    contests.map(|contest| contest.group(Group::Scaling)).into()
}

fn hello() -> Contest {
    Contest::new("hello", Work::Hello, 1, &[Sdev, Tokio])
        .group(Group::Footprint)
        .most_rounds(3)
        .show("build", Unit::Nanoseconds, "Hello-world, clean release build")
        .show("size", Unit::Bytes, "Hello-world, stripped size")
        .show("crates", Unit::Number, "Hello-world, crates depended on")
}

impl Contest {
    fn new(name: &'static str, work: Work, size: usize, contestants: &[Contestant]) -> Self {
        Self {
            name,
            group: Group::Targets,
            work,
            sizes: vec![size],
            contestants: contestants.into(),
            metrics: Vec::new(),
            most_rounds: usize::MAX,
        }
    }

    fn of(workload: Workload, contestants: &[Contestant]) -> Self {
        let (name, size) = (workload.name(), workload.usual_size());
        Self::new(name, Work::Job(workload), size, contestants)
    }

    fn group(self, group: Group) -> Self {
        Self { group, ..self }
    }

    fn most_rounds(self, most_rounds: usize) -> Self {
        Self { most_rounds, ..self }
    }

    fn series(self, name: &'static str, sizes: &[usize]) -> Self {
        Self { name, sizes: sizes.into(), ..self.most_rounds(3) }
    }

    fn show(mut self, key: &'static str, unit: Unit, title: &'static str) -> Self {
        self.metrics.push(Metric { key, unit, title, target: None });
        self
    }

    fn time(self, title: &'static str) -> Self {
        self.show("time", Unit::Nanoseconds, title)
    }

    /// Sets the target of the figure that was added last.
    fn target(mut self, bound: Bound, of: Reference) -> Self {
        let metric = self.metrics.last_mut().expect("a figure comes before its target");
        metric.target = Some(Target { bound, of });
        self
    }

    /// Whether this word on the command line selects the contest.
    pub fn answers_to(&self, word: &str) -> bool {
        ["all", self.group.name(), self.name].contains(&word)
    }
}

impl Group {
    pub fn name(self) -> &'static str {
        match self {
            Self::Targets => "targets",
            Self::Scaling => "scaling",
            Self::Footprint => "footprint",
        }
    }
}
