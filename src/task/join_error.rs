//! Why a task gave no output.

use std::any::Any;
use std::error::Error;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, PoisonError};
use std::{fmt, io};

use super::executor::Executor;
use crate::sync::lock;

/// A task panicked, or was cancelled before it finished.
pub struct JoinError(Option<Box<Cause>>);

enum Cause {
    /// The mutex only makes the payload `Sync`.
    Panic(Mutex<Box<dyn Any + Send>>),
    NotStarted(io::Error),
}

impl JoinError {
    pub(crate) fn cancelled() -> Self {
        Self(None)
    }

    #[cold]
    pub(crate) fn panicked(payload: Box<dyn Any + Send>) -> Self {
        Self(Some(Box::new(Cause::Panic(Mutex::new(payload)))))
    }

    #[cold]
    pub(crate) fn not_started(cause: io::Error) -> Self {
        Self(Some(Box::new(Cause::NotStarted(cause))))
    }

    /// Whether the task was aborted, its loop ended first, or it could not be started.
    pub fn is_cancelled(&self) -> bool {
        !self.is_panic()
    }

    /// Whether the task panicked.
    pub fn is_panic(&self) -> bool {
        matches!(self.0.as_deref(), Some(Cause::Panic(_)))
    }

    /// The panic's payload, to give to [`resume_unwind`](std::panic::resume_unwind).
    ///
    /// # Errors
    ///
    /// Gives the error back if the task did not panic.
    pub fn try_into_panic(self) -> Result<Box<dyn Any + Send>, Self> {
        match self.0.map(|cause| *cause) {
            Some(Cause::Panic(payload)) => {
                Ok(payload.into_inner().unwrap_or_else(PoisonError::into_inner))
            }
            cause => Err(Self(cause.map(Box::new))),
        }
    }

    /// [`try_into_panic`](Self::try_into_panic) for a task that is known to have panicked.
    ///
    /// # Panics
    ///
    /// If it did not.
    #[track_caller]
    pub fn into_panic(self) -> Box<dyn Any + Send> {
        self.try_into_panic().expect("the task did not panic: check `is_panic` first")
    }
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_deref() {
            None => f.write_str("task was cancelled"),
            Some(Cause::NotStarted(cause)) => write!(f, "task was not started: {cause}"),
            Some(Cause::Panic(payload)) => {
                let payload = lock(payload);
                let text = payload.downcast_ref::<String>().map(String::as_str);
                match text.or_else(|| payload.downcast_ref::<&str>().copied()) {
                    Some(text) => write!(f, "task panicked with message {text:?}"),
                    None => f.write_str("task panicked"),
                }
            }
        }
    }
}

impl fmt::Debug for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JoinError({self})")
    }
}

impl Error for JoinError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match self.0.as_deref()? {
            Cause::NotStarted(cause) => Some(cause),
            Cause::Panic(_) => None,
        }
    }
}

impl From<JoinError> for io::Error {
    fn from(error: JoinError) -> Self {
        Self::other(error)
    }
}

/// Runs a task's code, and makes its panic an error.
#[inline]
pub(super) fn contain<T>(code: impl FnOnce() -> T) -> Result<T, JoinError> {
    catch_unwind(AssertUnwindSafe(code)).map_err(JoinError::panicked)
}

/// Disposes of a result that nobody will see. This never unwinds.
#[inline]
pub(crate) fn discard<T>(result: Result<T, JoinError>) {
    if let Err(error) = result.and_then(|output| contain(|| drop(output))) {
        // The logger, or the destructor of a payload that is not kept, may panic in turn.
        std::mem::forget(contain(|| Executor::report_unjoined(error)));
    }
}
