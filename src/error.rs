//! Errors that say what was being done.

use std::error::Error;
use std::{fmt, io};

/// The kernel's error stays within reach as the source.
#[derive(Debug)]
struct Failed {
    action: String,
    cause: io::Error,
}

impl fmt::Display for Failed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot {}: {}", self.action, self.cause)
    }
}

impl Error for Failed {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&self.cause)
    }
}

pub(crate) trait Doing<T> {
    /// Words the error as "cannot `action`: cause", keeping its kind. This is for steps that the
    /// caller cannot see. A call that is one system call gives its bare errno.
    fn doing(self, action: impl fmt::Display) -> io::Result<T>;
}

impl<T, E: Into<io::Error>> Doing<T> for Result<T, E> {
    fn doing(self, action: impl fmt::Display) -> io::Result<T> {
        self.map_err(|cause| failed(&action, cause.into()))
    }
}

#[cold]
#[inline(never)]
fn failed(action: &dyn fmt::Display, cause: io::Error) -> io::Error {
    io::Error::new(cause.kind(), Failed { action: action.to_string(), cause })
}
