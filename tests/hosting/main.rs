//! tokio's tasks, hosted on the loop's thread or on workers beside it.
#![cfg(feature = "tokio")]

#[path = "../support/mod.rs"]
mod support;

mod crossing;
mod fairness;
mod life;
mod manager;
mod reach;
mod workers;

use std::time::Duration;

use sdev::runtime::{Builder, Outcome};

const MOMENT: Duration = Duration::from_millis(5);
const HOUR: Duration = Duration::from_secs(3600);

fn hosted() -> Builder {
    Builder::new().tokio(true).exit_on_panic(true)
}

fn with_workers() -> Builder {
    hosted().worker_threads(2)
}

/// Runs `body` in a process of its own, so that a lost wake fails the test rather than hang it.
#[track_caller]
fn bounded(body: impl FnOnce()) {
    support::isolated_within(Duration::from_secs(30), body);
}

/// Runs `main` to its end, which must come before any request to exit.
#[track_caller]
fn run<T>(builder: Builder, main: impl Future<Output = T>) -> T {
    match builder.run(main).unwrap() {
        Outcome::Returned(output) => output,
        Outcome::Exited(code) => panic!("the loop was told to exit with {code}"),
    }
}

/// Runs `main` with tokio on the loop's thread.
#[track_caller]
fn on_one_thread(main: impl AsyncFnOnce()) {
    bounded(|| run(hosted(), main()));
}

/// Calls `body` for tokio on the loop's thread, and for tokio on workers.
#[track_caller]
fn either_way(body: impl Fn(Builder)) {
    bounded(|| body(hosted()));
    bounded(|| body(with_workers()));
}
