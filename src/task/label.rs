//! Tasks in words, for warnings and dumps.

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

/// Lists things in one line of bounded length: equal ones are counted, and so are those past the
/// first few kinds.
pub(crate) fn summary(items: impl IntoIterator<Item: fmt::Display>) -> String {
    let mut counts = SortedMap::new();
    items.into_iter().for_each(|item| *counts.get_or_default(item.to_string()) += 1);
    describe(&counts)
}

fn describe(counts: &SortedMap<String, usize>) -> String {
    const MOST_NAMED: usize = 8;
    let (mut line, mut others) = (String::new(), 0);
    for (place, (item, count)) in counts.iter().enumerate() {
        let comma = if place == 0 { "" } else { ", " };
        match count {
            _ if place >= MOST_NAMED => others += count,
            1 => line += &format!("{comma}{item}"),
            _ => line += &format!("{comma}{item} ({count} times)"),
        }
    }
    if others == 0 { line } else { format!("{line}, and {others} more") }
}
