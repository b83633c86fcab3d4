//! Who takes part, and how one measurement is taken from a process.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::process::{Command, Stdio};

use workloads::Workload;
use workloads::report::CANNOT_RUN;

use crate::cargo;

/// A contestant that takes longer than this has hung.
const PATIENCE: &str = "120s";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Contestant {
    Sdev,
    Tokio,
    Smol,
    Monoio,
    Bare,
    Epoll,
    Libsystemd,
    Libev,
    Calloop,
}

/// The figures of one measurement, by name.
pub type Figures = HashMap<String, f64>;

/// Why a measurement gave no figures.
#[derive(Debug)]
pub enum Absence {
    CannotRun(String),
    Failed(String),
}

impl Contestant {
    pub const ALL: [Self; 9] = [
        Self::Sdev,
        Self::Tokio,
        Self::Smol,
        Self::Monoio,
        Self::Bare,
        Self::Epoll,
        Self::Libsystemd,
        Self::Libev,
        Self::Calloop,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Sdev => "sdev",
            Self::Tokio => "tokio",
            Self::Smol => "smol",
            Self::Monoio => "monoio",
            Self::Bare => "bare",
            Self::Epoll => "epoll",
            Self::Libsystemd => "libsystemd",
            Self::Libev => "libev",
            Self::Calloop => "calloop",
        }
    }

    /// Whether this is sdev as `libsdev_event.so`, in the program that also drives libsystemd.
    pub fn uses_c_library(self, workload: Workload) -> bool {
        use Workload::{MoveTimer, ReadyMany, ReadyOne, ReadyUrgent};
        self == Self::Sdev && matches!(workload, ReadyOne | ReadyMany | ReadyUrgent | MoveTimer)
    }

    pub fn program(self, workload: Workload) -> String {
        if self == Self::Libsystemd || self.uses_c_library(workload) {
            "on-sd-event".into()
        } else {
            format!("on-{}", self.name())
        }
    }

    /// Runs one workload in a fresh process.
    pub fn measure(
        self,
        workload: Workload,
        size: usize,
        millis: Option<usize>,
    ) -> Result<Figures, Absence> {
        let mut command = bounded(cargo::program(&self.program(workload)));
        command.args([workload.name(), "--size", &size.to_string()]);
        if let Some(millis) = millis {
            command.args(["--millis", &millis.to_string()]);
        }
        if self.uses_c_library(workload) {
            command.env("SD_EVENT_LIBRARY", cargo::c_library());
        } else {
            command.env_remove("SD_EVENT_LIBRARY");
        }
        figures(&mut command)
    }
}

/// Runs a contestant's program, and gives the figures that it printed.
pub fn figures(command: &mut Command) -> Result<Figures, Absence> {
    let figure = |line: &str| {
        let (name, value) = line.split_once(' ')?;
        Some((name.to_owned(), value.parse().ok()?))
    };
    let text = output(command)?;
    let figures = text.lines().map(figure).collect::<Option<_>>();
    figures.ok_or_else(|| Absence::Failed(format!("it printed {text:?}")))
}

/// A command that is ended if it hangs.
pub fn bounded(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--foreground", "--kill-after=5s", PATIENCE]).arg(program);
    // Cargo's library path would make every child's start search more directories.
    command.env_remove("LD_LIBRARY_PATH");
    command
}

/// Runs a command to its end, and gives what it printed.
pub fn output(command: &mut Command) -> Result<String, Absence> {
    const TIMED_OUT: i32 = 124;
    let output = command.stderr(Stdio::inherit()).output()?;
    let text = String::from_utf8_lossy(&output.stdout).trim().to_owned();
    match output.status.code() {
        Some(0) => Ok(text),
        Some(CANNOT_RUN) => Err(Absence::CannotRun(text)),
        Some(TIMED_OUT) => Err(Absence::Failed(format!("it was still running after {PATIENCE}"))),
        _ => Err(Absence::Failed(format!("it ended with {}", output.status))),
    }
}

impl From<std::io::Error> for Absence {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}
