//! libsystemd with a fault that no getter shows, to prove that the comparison can fail.

use std::ffi::c_int;
use std::sync::LazyLock;

use crate::library::{Library, Ptr};

static REAL: LazyLock<Library> = LazyLock::new(|| Library::systemd().unwrap());

/// Runs the least urgent source first.
pub fn reversed_priorities() -> Library {
    extern "C" fn set(source: Ptr, priority: i64) -> c_int {
        // The least urgent of all is there to keep a free run going.
        c!(REAL.source_set_priority(source, reverse(priority)))
    }
    extern "C" fn get(source: Ptr, out: *mut i64) -> c_int {
        get_priority(source, out, reverse)
    }
    fn reverse(priority: i64) -> i64 {
        if priority == i64::MAX { priority } else { -priority }
    }
    Library { source_set_priority: set, source_get_priority: get, ..*REAL }
}

/// Respects priorities, but lets a timer pass equals that have waited longer.
pub fn timers_jump_the_queue() -> Library {
    extern "C" fn set(source: Ptr, priority: i64) -> c_int {
        let jumps = c!(REAL.source_get_time(source, &mut 0)) == 0 && priority % 10 == 0;
        c!(REAL.source_set_priority(source, priority - if jumps { 5 } else { 0 }))
    }
    extern "C" fn get(source: Ptr, out: *mut i64) -> c_int {
        get_priority(source, out, |p| if p.rem_euclid(10) == 5 { p + 5 } else { p })
    }
    Library { source_set_priority: set, source_get_priority: get, ..*REAL }
}

/// Wakes ten microseconds late when a timer's window holds no point of a grid.
pub fn late_wake_ups() -> Library {
    extern "C" fn set(source: Ptr, accuracy: u64) -> c_int {
        let late = if (4..1000).contains(&accuracy) { 10 } else { 0 };
        c!(REAL.source_set_time_accuracy(source, accuracy + late))
    }
    Library { source_set_time_accuracy: set, ..*REAL }
}

fn get_priority(source: Ptr, out: *mut i64, disguise: fn(i64) -> i64) -> c_int {
    let mut priority = 0;
    let result = c!(REAL.source_get_priority(source, &mut priority));
    c!(std::ptr::write(out, disguise(priority)));
    result
}
