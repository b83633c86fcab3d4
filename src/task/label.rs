//! Tasks in words, for warnings and dumps.

use std::cmp::Reverse;
use std::fmt;
use std::panic::Location;

use crate::sorted_map::SortedMap;

/// A task's name, and where it was spawned.
#[derive(Clone, Debug)]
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

/// Lists things in one line of bounded length: the most frequent few by name, and a count of the rest.
pub(crate) fn summary(items: impl IntoIterator<Item: fmt::Display>) -> String {
    let mut counts = SortedMap::new();
    items.into_iter().for_each(|item| *counts.get_or_default(item.to_string()) += 1);
    describe(counts)
}

fn describe(mut counts: SortedMap<String, usize>) -> String {
    const MOST_NAMED: usize = 8;
    let mut parts = Vec::new();
    while parts.len() < MOST_NAMED
        && let Some((item, count)) = counts.iter().min_by_key(|it| Reverse(it.1)).cloned()
    {
        counts.remove(&item);
        parts.push(if count == 1 { item } else { format!("{item} ({count} times)") });
    }
    if let others @ 1.. = counts.values().sum::<usize>() {
        parts.push(format!("and {others} more"));
    }
    parts.join(", ")
}
