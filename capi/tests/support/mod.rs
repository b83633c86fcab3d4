//! What the test binaries of this package share.

use std::io::Write;
use std::path::PathBuf;

/// The directory in which cargo has put `libsdev_event.so`.
pub fn library_dir() -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().into()
}

/// Says that a test cannot run on this machine. In CI that is a failure.
pub fn skip(reason: &str) {
    assert!(std::env::var_os("CI").is_none(), "cannot run: {reason}");
    report(&format!("SKIPPED: {reason}"));
}

/// Prints past the harness, which hides the output of a passing test.
pub fn report(line: &str) {
    let thread = std::thread::current();
    _ = writeln!(std::io::stderr(), "{}: {line}", thread.name().unwrap_or(""));
}
