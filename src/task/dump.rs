//! A thread's tasks in words.

use std::fmt;

use super::cell::{Stage, flag};
use super::context;

/// A line about this thread's tasks, then one for each.
pub(crate) fn write(f: &mut fmt::Formatter<'_>) -> fmt::Result {
    context::with(|context| {
        writeln!(f, "executor: {} tasks", context.tasks.len())?;
        context.tasks.iter().try_for_each(|task| {
            let state = match task.stage() {
                Stage::Running => "running",
                _ if task.is(flag::ABORTED) => "aborted",
                _ if task.scheduled.get() => "ready",
                _ => "waiting",
            };
            let priority = task.queue.with(|queue| queue.priority).unwrap_or_default();
            let (label, polls) = (context.tasks.label(&task), task.polls.get());
            writeln!(f, "{label}: priority {priority}, {state}, {polls} polls")
        })
    })
}
