//! Tasks in words, for logs and dumps.

use std::fmt;
use std::panic::Location;

use super::cell::{Stage, TaskRef, mark};
use super::run_queue::peek;
use super::table;

pub(super) struct Label {
    name: Option<String>,
    location: &'static Location<'static>,
}

impl Label {
    pub(super) fn of(task: &TaskRef) -> Self {
        Self { name: table::name(task), location: task.location }
    }
}

/// The name is quoted and escaped, so that it cannot forge a line of a log.
impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "task {name:?} spawned at {}", self.location),
            None => write!(f, "task spawned at {}", self.location),
        }
    }
}

/// A line about this thread's tasks, then one for each.
pub(crate) fn write_dump(f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let tasks = table::tasks();
    writeln!(f, "executor: {} tasks", tasks.len())?;
    for task in &tasks {
        let state = match task.stage() {
            Stage::Running => "running",
            _ if task.is(mark::ABORTED) => "aborted",
            _ if task.scheduled.get() => "ready",
            _ => "waiting",
        };
        let priority = peek(&task.queue).map(|queue| queue.priority).unwrap_or_default();
        writeln!(
            f,
            "{}: priority {priority}, {state}, {} polls",
            Label::of(task),
            task.polls.get()
        )?;
    }
    Ok(())
}
