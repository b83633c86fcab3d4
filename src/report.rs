//! Telling of failures that have no caller.
//!
//! They go to the `log` crate, or to standard error if the program has installed no logger.

use std::cell::Cell;
use std::fmt::Arguments;
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};

use log::{Level, LevelFilter, Metadata};

/// As `log::warn!`, but heard without a logger, and it never unwinds.
macro_rules! warning {
    ($($message:tt)+) => {
        $crate::report::tell(log::Level::Warn, module_path!(), format_args!($($message)+))
    };
}

/// As `log::error!`, but heard without a logger, and it never unwinds.
macro_rules! error {
    ($($message:tt)+) => {
        $crate::report::tell(log::Level::Error, module_path!(), format_args!($($message)+))
    };
}

pub(crate) use {error, warning};

#[cold]
#[inline(never)]
pub(crate) fn tell(level: Level, target: &str, message: Arguments<'_>) {
    if !try_log(level, target, message) {
        // One write, so that the line is not torn. If that fails there is nobody left to tell.
        let _ = std::io::stderr().write_all(format!("sdev: {message}\n").as_bytes());
    }
}

/// Gives `false` if there is no logger, if it panicked, or if it is what caused this message.
pub(crate) fn try_log(level: Level, target: &str, message: Arguments<'_>) -> bool {
    thread_local! {
        /// A logger may ship its records with sdev. A failure of that must not be logged in turn.
        static IS_IN_LOGGER: Cell<bool> = const { Cell::new(false) };
    }
    if IS_IN_LOGGER.replace(true) {
        return false;
    }
    let logged = catch_unwind(AssertUnwindSafe(|| {
        has_logger() && {
            log::log!(target: target, level, "{message}");
            true
        }
    }));
    IS_IN_LOGGER.set(false);
    logged.unwrap_or_else(|payload| {
        // Its destructor could panic in turn, and so could that of the next.
        std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
        false
    })
}

/// `log` does not tell, but its stand-in for a missing logger has no size and wants nothing.
fn has_logger() -> bool {
    let logger = log::logger();
    log::max_level() != LevelFilter::Off
        || size_of_val(logger) != 0
        || logger.enabled(&Metadata::builder().level(Level::Error).build())
}
