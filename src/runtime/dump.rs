//! A look inside a live loop.

use std::fmt;

use crate::event::Loop;
use crate::task::{self, context};

/// Describes this thread's default loop: its counters, then a line for each source and each task.
/// The text is for people, and may change.
///
/// ```
/// # sdev::block_on(async {
/// let _task = sdev::task::Builder::new().name("poller").spawn(async {});
/// assert!(sdev::runtime::dump().contains(r#"task "poller" spawned at"#));
/// # });
/// ```
pub fn dump() -> String {
    Dump.to_string()
}

struct Dump;

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Loop::existing_thread_default() {
            Some(event_loop) => event_loop.write_dump(f)?,
            None => writeln!(f, "this thread has no loop")?,
        }
        context::executor().map_or(Ok(()), |_| task::dump::write(f))
    }
}
