//! Finds the dispatches at which sd-event promises no order.
//!
//! Sources run by priority, then by the iteration in which they became pending. That iteration has no
//! getter, but a snapshot follows every call, so it can be read off libsystemd's trace.

use std::collections::HashMap;

use crate::trace::{Callback, Entry, Id, Kind, OFF, Op, Snapshot, SourceState};

pub struct Tie {
    /// The source that libsystemd happened to take.
    pub chosen: Id,
    /// The others that it might have taken.
    pub rivals: Vec<Id>,
}

/// The source whose turn came just before `entry`: its handler ran, or it hit its rate limit.
pub fn dispatched(before: &Snapshot, entry: &Entry) -> Option<Id> {
    match entry {
        Entry::Enter(id, Callback::Handler(_), _) => Some(*id),
        Entry::Returned(_, after) => {
            let was_free = |id| before.source(id).is_some_and(|source| !source.limited);
            let mut limited = after.sources.iter().filter(|source| source.limited);
            limited.find(|source| was_free(source.id)).map(|source| source.id)
        }
        _ => None,
    }
}

/// The ties of a trace, by the index of the entry that shows the choice.
pub fn find(trace: &[Entry]) -> HashMap<usize, Tie> {
    let mut ties = HashMap::new();
    let mut kinds = Vec::new();
    let mut pending_since = HashMap::new();
    let mut has_run = Vec::new();
    let mut before = &Snapshot::default();

    for (index, entry) in trace.iter().enumerate() {
        let Some(now) = entry.snapshot() else {
            continue;
        };
        if let (Entry::Call(Op::Add(kind)), Entry::Returned(result, _)) = (&trace[index - 1], entry)
            && result[0] >= 0
        {
            kinds.push(*kind);
        }
        if let Some(chosen) = dispatched(before, entry) {
            let since = |id| pending_since.get(&id).copied().unwrap_or(now.iteration);
            let is_rival = |other: &SourceState| match (kinds[chosen], kinds[other.id]) {
                (Kind::Exit, kind) => kind == Kind::Exit,
                _ if other.pending != 1 || other.limited => false,
                // This very dispatch has made it pending.
                (_, Kind::Post) if !pending_since.contains_key(&other.id) => false,
                // Equals run in the order they are learnt of, and sdev may learn later.
                _ if now.running_freely => true,
                // Before systemd 259, a defer source that has run keeps its place at the front.
                (Kind::Defer, _) if has_run.contains(&chosen) => true,
                _ => since(other.id) == since(chosen),
            };
            let priority = now.source(chosen).unwrap().priority;
            let equals = now.sources.iter().filter(|other| {
                other.id != chosen && other.enabled != OFF && other.priority == priority
            });
            let rivals: Vec<_> = equals.filter(|other| is_rival(other)).map(|s| s.id).collect();
            if !rivals.is_empty() {
                ties.insert(index, Tie { chosen, rivals });
            }
            has_run.push(chosen);
        }
        pending_since.retain(|&id, _| now.source(id).is_some_and(|source| source.pending == 1));
        for source in now.sources.iter().filter(|source| source.pending == 1) {
            pending_since.entry(source.id).or_insert(now.iteration);
        }
        before = now;
    }
    ties
}
