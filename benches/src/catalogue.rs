//! Every contest: its work, its contestants, its figures and their targets.

use workloads::{Workload, sockets};

use crate::contestant::Contestant::{
    self, Bare, Calloop, Epoll, Libev, Libsystemd, Monoio, Sdev, Smol, Tokio,
};
use crate::target::Bound::{self, AtLeast, AtMost, Below};
use crate::target::Reference::{self, BestPeer, BetterOf, Nothing, Peer};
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
    Services,
    Files,
    Scaling,
    Footprint,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    Job(Workload),
    Http,
    /// Requests for this path of an axum server.
    HostedHttp(&'static str),
    HostedUrgent,
    /// A clean build of the program of this name in `hello/`.
    Build(&'static str),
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
    let groups = [
        tasks(),
        vec![http()],
        hosting(),
        callbacks(),
        services(),
        files(),
        scaling(),
        vec![hello(), daemon()],
    ];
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

fn hosting() -> Vec<Contest> {
    let contest = |name, work| Contest::new(name, work, 100, &[Sdev, Tokio]);
    vec![
        contest("hosted-axum", Work::HostedHttp("/"))
            .show("cpu", Unit::Nanoseconds, "Hosted axum, CPU time per request")
            .target(AtMost(1.1), Peer(Tokio)),
        contest("hosted-crossing", Work::HostedHttp("/cross")).show(
            "cpu",
            Unit::Nanoseconds,
            "The same, when an sdev task gives the answer",
        ),
        contest("hosted-urgent", Work::HostedUrgent)
            .show("late", Unit::Nanoseconds, "Lateness among 1,000 busy tokio tasks")
            .target(AtMost(1e6), Nothing)
            .show("p99", Unit::Nanoseconds, "The same, 99th percentile"),
    ]
}

fn callbacks() -> Vec<Contest> {
    let contest = |workload| Contest::of(workload, LOOPS);
    vec![
        contest(Workload::ReadyOne)
            .time("C API, one ready descriptor")
            .target(AtMost(1.0), Peer(Libsystemd)),
        contest(Workload::ReadyMany)
            .time("C API, 1,000 ready descriptors")
            .target(AtMost(1.05), Peer(Libev)),
        contest(Workload::ReadyUrgent)
            .time("C API, 1,000 ready and an idle urgent source")
            .target(AtMost(0.1), Peer(Libsystemd))
            .show("overtaken", Unit::Number, "Order: callbacks ahead of the urgent one")
            .target(AtMost(1.0), Peer(Libsystemd))
            .show("lead", Unit::Number, "Order: turns that one equal gains on another")
            .target(AtMost(1.0), Peer(Libsystemd)),
        contest(Workload::MoveTimer)
            .time("C API, moving one of 100,000 timers")
            .target(AtMost(1.0 / 3.0), Peer(Libsystemd))
            .time("C API, moving that timer, beside libev")
            .target(AtMost(1.25), Peer(Libev)),
    ]
}

fn services() -> Vec<Contest> {
    const TOKIO_OR_SMOL: Reference = BetterOf(Tokio, Smol);
    let contest = |workload| Contest::of(workload, &[Sdev, Tokio, Smol]);
    let connections = sockets::most_connections().min(Workload::IdleConnections.usual_size());
    let contests = [
        contest(Workload::AtRest)
            .most_rounds(1)
            .show("resident", Unit::Bytes, "Memory 2 s after a million tasks have ended")
            .target(AtMost(1.0), TOKIO_OR_SMOL),
        contest(Workload::Blocking)
            .time("Empty blocking job, from 100 tasks")
            .target(AtMost(0.8), TOKIO_OR_SMOL),
        contest(Workload::BlockingOne)
            .time("Empty blocking job, from one task")
            .target(AtMost(1.0), TOKIO_OR_SMOL),
        contest(Workload::FullSleeps)
            .most_rounds(3)
            .show("cpu", Unit::Nanoseconds, "CPU time of a whole sleep, among 100,000")
            .target(AtMost(0.7), TOKIO_OR_SMOL),
        contest(Workload::CrossThread)
            .time("Request to a loop on another thread, 1,000 tasks")
            .target(AtMost(0.7), TOKIO_OR_SMOL),
        Contest::new("spawn-many", Work::Job(Workload::Spawn), 100_000, RUNTIMES)
            .time("Spawn, run and join, 100,000 at a time")
            .target(AtMost(0.6), TOKIO_OR_SMOL)
            .time("Spawn, run and join 100,000, beside monoio")
            .target(AtMost(1.0), Peer(Monoio)),
        Contest { sizes: vec![connections], ..contest(Workload::IdleConnections) }
            .most_rounds(3)
            .show("each", Unit::Bytes, "Memory of an idle connection with its task")
            .target(AtMost(0.9), TOKIO_OR_SMOL),
        contest(Workload::Connect)
            .time("Connection for one request, 20 at a time")
            .target(Below(1.0), TOKIO_OR_SMOL),
        contest(Workload::Udp).time("64-byte UDP round trip").target(Below(1.0), TOKIO_OR_SMOL),
        contest(Workload::Channel)
            .time("Request and answer over channels, two tasks")
            .target(AtMost(0.7), TOKIO_OR_SMOL),
        contest(Workload::WaitOnce)
            .time("One wait under a timeout, 10,000 tasks")
            .target(AtMost(0.7), TOKIO_OR_SMOL),
        Contest::of(Workload::Served, RUNTIMES)
            .show(
                "cpu",
                Unit::Nanoseconds,
                "Server's CPU time per request, clients on another core",
            )
            .target(AtMost(1.0), Peer(Monoio)),
    ];
    contests.map(|contest| contest.group(Group::Services)).into()
}

fn files() -> Vec<Contest> {
    let contest = |workload, title, bound| {
        Contest::of(workload, &[Sdev, Tokio, Bare]).time(title).target(AtMost(bound), Peer(Tokio))
    };
    let contests = [
        contest(Workload::FileRead, "Read a cached 4 KiB file", 1.0 / 3.0),
        contest(Workload::FileReadUncached, "Read a 4 KiB file from the disk", 1.0),
        contest(Workload::FileAppend, "Append 100 bytes", 1.0),
        contest(Workload::FileAppendFlush, "Append 100 bytes and flush", 1.0),
        contest(Workload::FileCopy, "Copy 1 GiB", 1.0).most_rounds(5),
        contest(Workload::FileWalk, "List and stat a file, among 20,000", 1.0)
            .most_rounds(3)
            .time("List and stat a file, beside std")
            .target(AtMost(4.0), Peer(Bare)),
    ];
    contests.map(|contest| contest.group(Group::Files)).into()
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
    Contest::new("hello", Work::Build("hello"), 1, &[Sdev, Tokio])
        .group(Group::Footprint)
        .most_rounds(3)
        .show("build", Unit::Nanoseconds, "Hello-world, clean release build")
        .show("size", Unit::Bytes, "Hello-world, stripped size")
        .show("crates", Unit::Number, "Hello-world, crates depended on")
}

fn daemon() -> Contest {
    Contest::new("daemon", Work::Build("daemon"), 1, &[Sdev, Tokio])
        .group(Group::Footprint)
        .most_rounds(3)
        .show("size", Unit::Bytes, "Small daemon, stripped size")
        .target(AtMost(1.1), Peer(Tokio))
        .show("cpu", Unit::Nanoseconds, "Small daemon, CPU time of a clean release build")
        .target(AtMost(1.5), Peer(Tokio))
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
            Self::Services => "services",
            Self::Files => "files",
            Self::Scaling => "scaling",
            Self::Footprint => "footprint",
        }
    }
}
