//! Helpers shared by the test binaries. Include them with
//! `#[path = "../support/mod.rs"] mod support;`.

// Each binary uses only some of the helpers.
#![allow(dead_code, unused_imports)]

mod dispositions;
mod examples;
mod faults;
mod isolation;
mod leaks;
mod logs;
mod pressure;
mod probes;
mod usage;

use std::io::Write;

pub use dispositions::{block, ignore_signal};
pub use examples::example;
pub use faults::{
    DescriptorLimit, LOAD_CALL_NUMBER, fail_system_call, filter_instruction, install_filter,
    spare_descriptors,
};
pub use isolation::{
    Forked, fork, fork_in_use, isolated, isolated_within, single_threaded, single_threaded_within,
    stderr_of,
};
pub use leaks::skip_leak_check;
pub use logs::{Logs, capture_logs};
pub use pressure::{PressureSocket, set_env, with_cpu_pressure};
pub use probes::{Trail, burn, holding, on_drop, poll_once, this_line};
pub use usage::{
    assert_linear, children, context_switches, cpu_time, open_descriptors, threads, zombies,
};

const SKIPPED: &str = "SKIPPED";

/// Says that the calling test cannot run here, or fails it when `CI` is set.
/// Use it as `return skip("why")`.
#[track_caller]
pub fn skip(reason: &str) {
    let test = test_name();
    assert!(std::env::var_os("CI").is_none(), "{test} must run in CI, but cannot: {reason}");
    announce(&format!("{SKIPPED} {test}: {reason}"));
}

/// Prints past the harness, which hides what a passing test gives to `eprintln!`.
fn announce(line: &str) {
    let line = format!("\n{line}\n");
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

/// The harness names each test's thread after the test.
fn test_name() -> String {
    let thread = std::thread::current();
    thread.name().expect("not on a test's thread").to_owned()
}
