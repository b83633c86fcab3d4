//! What a contestant is asked to do, and how that is written on its command line.

use std::time::Duration;
use std::{env, process};

/// A kind of work. `docs/performance.md` describes each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Workload {
    Spawn,
    Wake,
    Timeout,
    Memory,
    Burst,
    Tcp,
    Signal,
    Child,
    Sleep,
    Naps,
    Urgent,
    ReadyOne,
    ReadyMany,
    ReadyUrgent,
    MoveTimer,
    AtRest,
    Blocking,
    BlockingOne,
    FullSleeps,
    CrossThread,
    IdleConnections,
    Connect,
    Udp,
    Channel,
    WaitOnce,
    Served,
    FileRead,
    FileReadUncached,
    FileAppend,
    FileAppendFlush,
    FileCopy,
    FileWalk,
}

/// Each workload with its name and its usual size.
const WORKLOADS: [(Workload, &str, usize); 32] = [
    (Workload::Spawn, "spawn", 1_000),
    (Workload::Wake, "wake", 50),
    (Workload::Timeout, "timeout", 100_000),
    (Workload::Memory, "memory", 1_000_000),
    (Workload::Burst, "burst", 1_000_000),
    (Workload::Tcp, "tcp", 100),
    (Workload::Signal, "signal", 1),
    (Workload::Child, "child", 500),
    (Workload::Sleep, "sleep", 1),
    (Workload::Naps, "naps", 1_000),
    (Workload::Urgent, "urgent", 1_000),
    (Workload::ReadyOne, "ready-one", 1),
    (Workload::ReadyMany, "ready-many", 1_000),
    (Workload::ReadyUrgent, "ready-urgent", 1_000),
    (Workload::MoveTimer, "move-timer", 100_000),
    (Workload::AtRest, "at-rest", 1_000_000),
    (Workload::Blocking, "blocking", 100),
    (Workload::BlockingOne, "blocking-one", 1),
    (Workload::FullSleeps, "full-sleeps", 100_000),
    (Workload::CrossThread, "cross-thread", 1_000),
    (Workload::IdleConnections, "idle-connections", 5_000),
    (Workload::Connect, "connect", 20),
    (Workload::Udp, "udp", 1),
    (Workload::Channel, "channel", 1),
    (Workload::WaitOnce, "wait-once", 10_000),
    (Workload::Served, "served", 100),
    (Workload::FileRead, "file-read", 4_096),
    (Workload::FileReadUncached, "file-read-uncached", 200),
    (Workload::FileAppend, "file-append", 100),
    (Workload::FileAppendFlush, "file-append-flush", 100),
    (Workload::FileCopy, "file-copy", 1_024),
    (Workload::FileWalk, "file-walk", 20_000),
];

impl Workload {
    /// The name on the command line.
    pub fn name(self) -> &'static str {
        self.entry().1
    }

    /// How many tasks, timers, connections, descriptors, files or bytes it has unless told otherwise.
    pub fn usual_size(self) -> usize {
        self.entry().2
    }

    /// Whether it is one of [`files`](crate::files).
    pub fn is_on_files(self) -> bool {
        self.name().starts_with("file-")
    }

    fn entry(self) -> (Self, &'static str, usize) {
        let entry = WORKLOADS.into_iter().find(|entry| entry.0 == self);
        entry.expect("every workload is listed")
    }
}

/// When a repeating workload stops.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Limit {
    /// After a warm-up and then this long.
    Time(Duration),
    /// After this many operations, with no warm-up, so that instruction counts repeat.
    Operations(usize),
}

/// One measurement.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job {
    pub workload: Workload,
    pub size: usize,
    pub limit: Limit,
}

impl Job {
    /// Reads the job from the command line, or explains the usage and exits.
    pub fn from_args() -> Self {
        crate::usage::raise_descriptor_limit();
        Self::parse(env::args().skip(1)).unwrap_or_else(|error| {
            let names = WORKLOADS.map(|entry| entry.1).join(" ");
            eprintln!("{error}");
            eprintln!("arguments: WORKLOAD [--size N] [--millis N | --operations N]");
            eprintln!("workloads: {names}");
            process::exit(2)
        })
    }

    fn parse(mut args: impl Iterator<Item = String>) -> Result<Self, String> {
        let name = args.next().ok_or("name a workload")?;
        let (workload, _, mut size) = WORKLOADS
            .into_iter()
            .find(|entry| entry.1 == name)
            .ok_or_else(|| format!("there is no workload {name:?}"))?;
        let mut limit = Limit::Time(Duration::from_millis(300));
        while let Some(option) = args.next() {
            let number = args.next().and_then(|text| text.parse().ok());
            let number = number
                .filter(|&number: &usize| number > 0)
                .ok_or_else(|| format!("{option} needs a number above zero"));
            match option.as_str() {
                "--size" => size = number?,
                "--millis" => limit = Limit::Time(Duration::from_millis(number? as u64)),
                "--operations" => limit = Limit::Operations(number?),
                _ => return Err(format!("there is no option {option:?}")),
            }
        }
        Ok(Self { workload, size, limit })
    }
}
