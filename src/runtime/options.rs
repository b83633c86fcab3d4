//! What a `Builder` has chosen. Its methods say what each means.

use std::io;
use std::time::Duration;

#[derive(Clone, Debug)]
pub(super) struct Options {
    pub(super) shutdown_on_signal: bool,
    pub(super) exit_on_panic: Option<bool>,
    pub(super) watchdog: Option<bool>,
    pub(super) timer_accuracy: Duration,
    pub(super) exit_deadline: Duration,
    pub(super) stall_warning: Option<Duration>,
    pub(super) start_paused: bool,
    pub(super) tokio: bool,
    pub(super) worker_threads: Option<usize>,
    /// The run is that of the program's `main`.
    pub(super) ends_process: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            shutdown_on_signal: false,
            exit_on_panic: None,
            watchdog: None,
            timer_accuracy: Duration::ZERO,
            exit_deadline: Duration::from_secs(30),
            stall_warning: None,
            start_paused: false,
            tokio: false,
            worker_threads: None,
            ends_process: false,
        }
    }
}

impl Options {
    /// Refuses options that do not go together.
    pub(super) fn check(&self) -> io::Result<()> {
        let fault = match self.worker_threads {
            Some(_) if !self.tokio => "worker_threads are tokio's: add the option `tokio`",
            Some(0) => "worker_threads must be at least 1",
            _ if self.tokio && self.start_paused => {
                "start_paused cannot be used with `tokio`, whose clock would run on: leave out one"
            }
            _ => return Ok(()),
        };
        Err(io::Error::new(io::ErrorKind::InvalidInput, fault))
    }
}
