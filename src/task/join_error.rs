//! Why a task gave no output.

use std::any::Any;
use std::error::Error;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, PoisonError};
use std::{fmt, io};

use super::label::Label;
use crate::sync::lock;

/// A task panicked, or was cancelled before it finished.
///
/// ```
/// # sdev::block_on(async {
/// let error = sdev::spawn(async { panic!("out of cheese") }).await.unwrap_err();
/// assert_eq!(error.into_panic().downcast_ref(), Some(&"out of cheese"));
/// # });
/// ```
pub struct JoinError(Option<Box<Failure>>);

struct Failure {
    cause: Cause,
    /// For the report, should nobody take the error.
    origin: Option<Label>,
}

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
        Self(Some(Box::new(Failure { cause: Cause::Panic(Mutex::new(payload)), origin: None })))
    }

    #[cold]
    pub(crate) fn not_started(cause: io::Error) -> Self {
        Self(Some(Box::new(Failure { cause: Cause::NotStarted(cause), origin: None })))
    }

    /// Says which task failed, unless that is known already.
    #[cold]
    pub(super) fn of(mut self, task: impl FnOnce() -> Label) -> Self {
        if let Some(failure) = &mut self.0 {
            failure.origin.get_or_insert_with(task);
        }
        self
    }

    pub(super) fn origin(&self) -> Option<&Label> {
        self.0.as_ref()?.origin.as_ref()
    }

    fn cause(&self) -> Option<&Cause> {
        self.0.as_ref().map(|failure| &failure.cause)
    }

    /// Whether the task was aborted or its loop ended, which is no failure.
    #[inline]
    pub(crate) fn is_plain_cancellation(&self) -> bool {
        self.0.is_none()
    }

    /// Whether the task was aborted, its loop ended first, or it could not be started.
    pub fn is_cancelled(&self) -> bool {
        !self.is_panic()
    }

    /// Whether the task panicked.
    pub fn is_panic(&self) -> bool {
        matches!(self.cause(), Some(Cause::Panic(_)))
    }

    /// The panic's payload, to give to [`resume_unwind`](std::panic::resume_unwind).
    ///
    /// # Errors
    ///
    /// Gives the error back if the task did not panic.
    pub fn try_into_panic(self) -> Result<Box<dyn Any + Send>, Self> {
        match self.0.map(|failure| *failure) {
            Some(Failure { cause: Cause::Panic(payload), .. }) => {
                Ok(payload.into_inner().unwrap_or_else(PoisonError::into_inner))
            }
            failure => Err(Self(failure.map(Box::new))),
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
        match self.cause() {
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
        match self.cause()? {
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
