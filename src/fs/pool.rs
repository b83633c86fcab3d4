//! The two ways in which a call on a path goes to the blocking pool.

use std::io;
use std::path::Path;

use crate::error::Doing;
use crate::task::blocking::{submit, unblock};
use crate::task::{AbortOnDrop, ShutdownGuard};

/// Runs a call that changes nothing. If the future is dropped before it starts, it never does.
pub(super) async fn query<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    (&mut AbortOnDrop(submit(work)).0).await?
}

/// Runs a call that changes something. It runs to its end, and the shutdown waits for that.
pub(super) async fn change<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let guard = ShutdownGuard::current();
    unblock(move || {
        let _guard = guard;
        work()
    })
    .await
}

pub(super) trait OnPath<T> {
    /// Words the error as `cannot verb "path": cause`.
    fn on(self, verb: &str, path: &Path) -> io::Result<T>;
}

impl<T> OnPath<T> for io::Result<T> {
    fn on(self, verb: &str, path: &Path) -> io::Result<T> {
        self.doing(format_args!("{verb} {path:?}"))
    }
}
