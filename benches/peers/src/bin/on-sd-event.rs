//! Any library with the sd-event C API: the one that `SD_EVENT_LIBRARY` names, else libsystemd.

use std::ffi::{c_int, c_void};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;
use std::{env, io, ptr};

use peers::{Library, functions};
use rustix::event::epoll::EventFlags;
use rustix::time::{ClockId, clock_gettime};
use workloads::Job;
use workloads::callbacks::{self, EventLoop, Urgency};

type Event = *mut c_void;
type Source = *mut c_void;
type IoHandler = unsafe extern "C" fn(Source, c_int, u32, *mut c_void) -> c_int;
type TimeHandler = extern "C" fn(Source, u64, *mut c_void) -> c_int;

const PRIORITY_IMPORTANT: i64 = -100;
const DEFAULT_ACCURACY: u64 = 0;

functions! {
    struct Api {
        fn sd_event_new(*mut Event) -> c_int;
        fn sd_event_add_io(Event, *mut Source, c_int, u32, IoHandler, *mut c_void) -> c_int;
        fn sd_event_add_time(Event, *mut Source, c_int, u64, u64, TimeHandler, *mut c_void) -> c_int;
        fn sd_event_source_set_priority(Source, i64) -> c_int;
        fn sd_event_source_set_time(Source, u64) -> c_int;
        fn sd_event_run(Event, u64) -> c_int;
        fn sd_event_loop(Event) -> c_int;
    }
}

fn main() {
    let job = Job::from_args();
    let library = env::var_os("SD_EVENT_LIBRARY").unwrap_or_else(|| "libsystemd.so.0".into());
    let api = Api::load(Library::open(library));
    let mut event = ptr::null_mut();
    // SAFETY: the pointer is to a live variable.
    check(unsafe { (api.sd_event_new)(&mut event) });
    let start = clock_gettime(ClockId::Monotonic).try_into().expect("uptime is not negative");
    callbacks::run(SdEvent { api, event, start }, job)
}

struct SdEvent {
    api: Api,
    /// Neither the loop nor any source is ever freed.
    event: Event,
    start: Duration,
}

impl SdEvent {
    fn deadline(&self, delay: Duration) -> u64 {
        (self.start + delay).as_micros() as u64
    }
}

impl EventLoop for SdEvent {
    type Timer = Source;

    fn watch(&mut self, fd: BorrowedFd<'static>, urgency: Urgency, callback: impl Fn() + 'static) {
        let (fd, events) = (fd.as_raw_fd(), EventFlags::IN.bits());
        let (handler, data) = io_handler(callback);
        let mut source = ptr::null_mut();
        // SAFETY: the loop is live, and the descriptor and the handler's data live for ever.
        check(unsafe {
            (self.api.sd_event_add_io)(self.event, &mut source, fd, events, handler, data)
        });
        if urgency == Urgency::Urgent {
            // SAFETY: the source is live.
            check(unsafe { (self.api.sd_event_source_set_priority)(source, PRIORITY_IMPORTANT) });
        }
    }

    fn add_timer(&mut self, delay: Duration) -> Source {
        extern "C" fn ignore(_: Source, _: u64, _: *mut c_void) -> c_int {
            0
        }
        let mut source = ptr::null_mut();
        // SAFETY: the loop is live, and the handler uses no data.
        check(unsafe {
            (self.api.sd_event_add_time)(
                self.event,
                &mut source,
                ClockId::Monotonic as c_int,
                self.deadline(delay),
                DEFAULT_ACCURACY,
                ignore,
                ptr::null_mut(),
            )
        });
        source
    }

    fn move_timer(&mut self, timer: &mut Source, delay: Duration) {
        // SAFETY: the source came from `add_timer`, and is live.
        check(unsafe { (self.api.sd_event_source_set_time)(*timer, self.deadline(delay)) });
    }

    fn step(&mut self) {
        // SAFETY: the loop is live.
        check(unsafe { (self.api.sd_event_run)(self.event, 0) });
    }

    fn run(&mut self) {
        // SAFETY: the loop is live.
        check(unsafe { (self.api.sd_event_loop)(self.event) });
    }
}

/// A C handler and its data, which together call `callback`.
fn io_handler<F: Fn()>(callback: F) -> (IoHandler, *mut c_void) {
    unsafe extern "C" fn call<F: Fn()>(_: Source, _: c_int, _: u32, data: *mut c_void) -> c_int {
        // SAFETY: `data` is the `F` that is leaked below.
        let callback = unsafe { &*data.cast::<F>() };
        callback();
        0
    }
    (call::<F>, Box::into_raw(Box::new(callback)).cast())
}

#[track_caller]
fn check(result: c_int) {
    assert!(result >= 0, "{}", io::Error::from_raw_os_error(-result));
}
