//! How a contestant answers: one `NAME VALUE` line for each figure.

use std::fmt::Display;
use std::process;

/// The exit code of a contestant that cannot do a job. Its output is the reason.
pub const CANNOT_RUN: i32 = 3;

/// Prints one figure. Times are in nanoseconds, and sizes in bytes.
pub fn figure(name: &str, value: f64) {
    println!("{name} {value:.2}");
}

/// Ends the process at once, since tearing down is not part of any workload.
pub fn finish() -> ! {
    process::exit(0)
}

/// Says why the job cannot be done, and ends the process.
pub fn cannot_run(reason: impl Display) -> ! {
    println!("{reason}");
    process::exit(CANNOT_RUN)
}
