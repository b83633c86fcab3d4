//! Tasks in words, for warnings and dumps.

use std::collections::BinaryHeap;
use std::fmt;
use std::panic::Location;

/// A task's name, and where it was spawned.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Label {
    pub(crate) name: Option<String>,
    pub(crate) location: &'static Location<'static>,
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

/// Lists things in one line of bounded length: equal ones are counted, and so are those past the
/// first few kinds.
pub(crate) fn summary<T: Ord + fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    const MOST_NAMED: usize = 8;
    // A heap sort is a tenth of the code of the slice's, and this is in every program.
    let items = items.into_iter().collect::<BinaryHeap<T>>().into_sorted_vec();
    let mut kinds = items.chunk_by(|one, other| one == other);
    let describe = |equal: &[T]| match equal.len() {
        1 => equal[0].to_string(),
        count => format!("{} ({count} times)", equal[0]),
    };
    let mut parts: Vec<_> = kinds.by_ref().take(MOST_NAMED).map(describe).collect();
    if let others @ 1.. = kinds.map(<[T]>::len).sum::<usize>() {
        parts.push(format!("and {others} more"));
    }
    parts.join(", ")
}
