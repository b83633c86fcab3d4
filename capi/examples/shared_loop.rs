//! A C callback and a Rust task on one loop, as in a daemon that is being ported.
//!
//! The callback is written in Rust so that no C compiler is needed, but it knows only the C API.

use std::io;
use std::time::Duration;

// Links the sd_event_* functions into this program.
use sdev_event as _;

mod daemon {
    use std::ffi::{c_int, c_void};
    use std::ptr::null_mut;

    type Pointer = *mut c_void;
    type TimeHandler = unsafe extern "C" fn(Pointer, u64, Pointer) -> c_int;

    const SD_EVENT_DEFAULT: Pointer = std::ptr::without_provenance_mut(1);
    const SD_EVENT_ONESHOT: c_int = -1;
    const PERIOD: u64 = 100_000;

    unsafe extern "C" {
        fn sd_event_add_time_relative(
            event: Pointer,
            ret: *mut Pointer,
            clock: libc::clockid_t,
            delay: u64,
            accuracy: u64,
            handler: TimeHandler,
            userdata: Pointer,
        ) -> c_int;
        fn sd_event_source_set_time(source: Pointer, deadline: u64) -> c_int;
        fn sd_event_source_set_enabled(source: Pointer, mode: c_int) -> c_int;
    }

    unsafe extern "C" fn on_tick(source: Pointer, deadline: u64, _: Pointer) -> c_int {
        println!("C callback: tick");
        // SAFETY: the loop passes a live source.
        match unsafe { sd_event_source_set_time(source, deadline + PERIOD) } {
            // SAFETY: as above.
            0 => unsafe { sd_event_source_set_enabled(source, SD_EVENT_ONESHOT) },
            error => error,
        }
    }

    /// Adds a floating timer to the thread's default loop.
    pub fn start() -> c_int {
        let (event, clock) = (SD_EVENT_DEFAULT, libc::CLOCK_MONOTONIC);
        // SAFETY: the two pointers may be null.
        unsafe { sd_event_add_time_relative(event, null_mut(), clock, 0, 1, on_tick, null_mut()) }
    }
}

fn main() -> io::Result<()> {
    sdev::block_on(async {
        if let error @ ..0 = daemon::start() {
            return Err(io::Error::from_raw_os_error(-error));
        }
        let task = sdev::spawn(async {
            for _ in 0..3 {
                sdev::time::sleep(Duration::from_millis(150)).await;
                println!("Rust task: tock");
            }
        });
        task.await.map_err(io::Error::other)
    })
}
