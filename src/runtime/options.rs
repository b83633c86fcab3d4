//! What a `Builder` has chosen. Its methods say what each means.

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
            ends_process: false,
        }
    }
}
