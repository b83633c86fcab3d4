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
