//! The guard that a shutdown waits for.

use std::panic::Location;
use std::sync::{Arc, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, mem};

use super::context;
use super::label::summary;
use super::run::{Guards, SharedState};
use crate::sync::lock;

/// Makes the shutdown wait, within its [deadline](crate::runtime::Builder::exit_deadline), until
/// this and all its clones are dropped. It can be sent to any thread.
///
/// After the exit hooks, the shutdown waits for the guards that exist then, while tasks still run. It
/// waits for all others after it has dropped the tasks. So hold one for a piece of work,
/// not for the life of a task that never ends.
///
/// ```
/// use sdev::runtime::{Builder, ShutdownGuard};
/// use std::sync::mpsc;
///
/// let (report, reports) = mpsc::channel();
/// Builder::new().run(async {
///     let guard = ShutdownGuard::current();
///     sdev::task::spawn_blocking(move || {
///         report.send("saved").unwrap();
///         drop(guard);
///     });
/// })?;
/// assert_eq!(reports.try_recv(), Ok("saved"));
/// # std::io::Result::Ok(())
/// ```
#[derive(Clone)]
#[must_use = "the shutdown waits only until this is dropped"]
pub struct ShutdownGuard(Arc<Entry>);

struct Entry {
    runtime: Arc<SharedState>,
    key: usize,
    /// The value of `Guards::waits` when it was taken.
    waits: u64,
}

impl ShutdownGuard {
    /// A guard on the shutdown of the runtime that this thread runs, or that submitted this blocking
    /// job. Gives `None` where no shutdown would wait: under a plain [`block_on`](crate::block_on), on
    /// any other thread, and once the shutdown is over.
    #[track_caller]
    pub fn current() -> Option<Self> {
        let own = context::run().and_then(|run| Some(Arc::clone(&run.runtime.as_ref()?.shared)));
        let runtime = own.or_else(|| context::parent_even_in_a_run()?.runtime)?;
        let (mut guards, location) = (lock(&runtime.guards), Location::caller());
        let key = (!guards.is_too_late).then(|| guards.taken_at.insert(location))?;
        let waits = guards.waits;
        drop(guards);
        Some(Self(Arc::new(Entry { runtime, key, waits })))
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let mut guards = lock(&self.runtime.guards);
        guards.taken_at.remove(self.key);
        guards.awaited -= usize::from(self.waits < guards.waits);
        let waiter = (guards.awaited == 0).then(|| guards.waiter.take()).flatten();
        let is_awaited = guards.taken_at.is_empty() && mem::take(&mut guards.is_thread_waiting);
        drop(guards);
        waiter.into_iter().for_each(std::task::Waker::wake);
        if is_awaited {
            self.runtime.guards_gone.notify_all();
        }
    }
}

impl fmt::Debug for ShutdownGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let taken_at = lock(&self.0.runtime.guards).taken_at[self.0.key];
        write!(f, "ShutdownGuard(taken at {taken_at})")
    }
}

/// The shutdown's side.
impl SharedState {
    /// Begins a wait for the guards that exist now, and tells whether there are any. Later ones are
    /// left to the last wait, or a task that keeps writing would use up the whole deadline.
    pub(crate) fn await_present_guards(&self) -> bool {
        let mut guards = lock(&self.guards);
        guards.waits += 1;
        guards.awaited = guards.taken_at.len();
        guards.awaited > 0
    }

    pub(crate) fn poll_guards_gone(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut guards = lock(&self.guards);
        guards.waiter = Some(cx.waker().clone());
        if guards.awaited == 0 { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Blocks until no guard is left, and refuses new ones from then on. If `patience` runs out
    /// first, the error says where those that are left were taken.
    pub(crate) fn wait_for_last_guards(&self, patience: Duration) -> Result<(), String> {
        let any_left = |guards: &mut Guards| {
            guards.is_thread_waiting = true;
            !guards.taken_at.is_empty()
        };
        let waited = self.guards_gone.wait_timeout_while(lock(&self.guards), patience, any_left);
        let (mut guards, _) = waited.unwrap_or_else(PoisonError::into_inner);
        guards.is_too_late = true;
        let places = guards.taken_at.iter().map(|(_, place)| *place);
        if guards.taken_at.is_empty() { Ok(()) } else { Err(summary(places)) }
    }
}
