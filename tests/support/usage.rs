//! What the process holds and has spent. Counts for the whole process mean something only in a
//! test that has the process to itself.

use std::fs;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The number of descriptors that the process has open.
pub fn open_descriptors() -> usize {
    // Reading the directory takes one itself.
    fs::read_dir("/proc/self/fd").unwrap().count() - 1
}

/// The number of threads in the process.
pub fn threads() -> usize {
    fs::read_dir("/proc/self/task").unwrap().count()
}

/// The number of children of the process, zombies included.
pub fn children() -> usize {
    child_states().count()
}

/// The number of children of the process that have ended and are not reaped.
pub fn zombies() -> usize {
    child_states().filter(|state| state == "Z").count()
}

fn child_states() -> impl Iterator<Item = String> {
    let us = std::process::id().to_string();
    fs::read_dir("/proc").unwrap().filter_map(move |entry| {
        let stat = fs::read(entry.ok()?.path().join("stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        // The name before the last parenthesis may hold anything.
        let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
        let (state, parent) = (fields.next()?, fields.next()?);
        (parent == us).then(|| state.to_owned())
    })
}

/// How often the calling thread has gone to sleep, which is how often it was woken.
pub fn context_switches() -> u64 {
    // SAFETY: `rusage` holds only integers.
    let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
    // SAFETY: the pointer is to a live `rusage`.
    let result = unsafe { libc::getrusage(libc::RUSAGE_THREAD, &mut usage) };
    assert_eq!(result, 0);
    usage.ru_nvcsw as u64
}

/// The processor time that the calling thread has used.
pub fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap()
}

/// Checks that `work(10 * n)` costs this thread at most thirty times the processor time of `work(n)`.
/// That leaves room for the caches, and none for a cost that is quadratic. Where polls or steps can
/// be counted, count those instead.
#[track_caller]
pub fn assert_linear(n: usize, work: impl Fn(usize)) {
    let cost = |n| {
        let start = cpu_time();
        work(n);
        cpu_time() - start
    };
    let mut costs = Vec::new();
    // A noisy machine may spoil one measurement, but not all.
    for _ in 0..3 {
        let (small, large) = (cost(n), cost(10 * n));
        if large < 30 * small {
            return;
        }
        costs.push((small, large));
    }
    panic!("the costs of {n} and of ten times as many: {costs:?}");
}
