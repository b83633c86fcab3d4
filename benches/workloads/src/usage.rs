//! What the process uses, over all its threads.

use std::time::Duration;
use std::{fs, mem};

use rustix::process::{Resource, getrlimit, setrlimit};
use rustix::time::{ClockId, clock_gettime};

/// User and system time, without that of children.
pub fn cpu_time() -> Duration {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.try_into().expect("CPU time is not negative")
}

/// User and system time of the calling thread alone.
pub fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().expect("CPU time is not negative")
}

/// User and system time of the descendants that have been waited for.
pub fn cpu_time_of_children() -> Duration {
    let usage = usage_of(libc::RUSAGE_CHILDREN);
    let micros = |time: libc::timeval| time.tv_sec as u64 * 1_000_000 + time.tv_usec as u64;
    Duration::from_micros(micros(usage.ru_utime) + micros(usage.ru_stime))
}

/// How often a thread has gone to sleep.
pub fn voluntary_switches() -> u64 {
    usage_of(libc::RUSAGE_SELF).ru_nvcsw as u64
}

fn usage_of(who: libc::c_int) -> libc::rusage {
    // SAFETY: `rusage` holds only integers.
    let mut usage: libc::rusage = unsafe { mem::zeroed() };
    // SAFETY: the pointer is to a live `rusage`.
    let result = unsafe { libc::getrusage(who, &mut usage) };
    assert_eq!(result, 0, "getrusage failed");
    usage
}

pub fn resident_bytes() -> f64 {
    let statm = fs::read_to_string("/proc/self/statm").expect("read /proc/self/statm");
    let pages = statm.split(' ').nth(1).and_then(|n| n.parse::<f64>().ok());
    pages.expect("statm's second field is a number") * rustix::param::page_size() as f64
}

/// How many descriptors the process may have, once it has raised its limit.
pub fn descriptor_limit() -> usize {
    let limit = getrlimit(Resource::Nofile).maximum;
    limit.map_or(usize::MAX, |limit| limit as usize)
}

pub fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    if limit.current != limit.maximum {
        limit.current = limit.maximum;
        setrlimit(Resource::Nofile, limit).expect("raise the soft limit on descriptors");
    }
}
