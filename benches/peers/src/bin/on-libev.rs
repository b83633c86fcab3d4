//! libev 4, on its epoll backend.

use std::ffi::{c_int, c_uint, c_void};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr;
use std::time::Duration;

use peers::{Library, functions};
use workloads::Job;
use workloads::callbacks::{self, EventLoop, Urgency};

type Loop = *mut c_void;

const EVBACKEND_EPOLL: c_uint = 4;
const EVRUN_NOWAIT: c_int = 1;
const EV_READ: c_int = 1;
/// What the macro `ev_io_set` adds to the events, to mark the descriptor as new.
const EV_IOFDSET: c_int = 0x80;
const EV_MAXPRI: c_int = 2;

/// The fields that begin every watcher.
#[repr(C)]
struct Header {
    active: c_int,
    pending: c_int,
    priority: c_int,
    data: *mut c_void,
    callback: unsafe extern "C" fn(Loop, &Self, c_int),
}

#[repr(C)]
struct Io {
    header: Header,
    next: *mut c_void,
    fd: c_int,
    events: c_int,
}

#[repr(C)]
struct Timer {
    header: Header,
    at: f64,
    repeat: f64,
}

functions! {
    struct Api {
        fn ev_loop_new(c_uint) -> Loop;
        fn ev_io_start(Loop, *mut Io);
        fn ev_timer_again(Loop, *mut Timer);
        fn ev_run(Loop, c_int) -> c_int;
    }
}

fn main() {
    let job = Job::from_args();
    let api = Api::load(Library::open("libev.so.4"));
    // SAFETY: any flags are allowed.
    let inner = unsafe { (api.ev_loop_new)(EVBACKEND_EPOLL) };
    assert!(!inner.is_null(), "libev could not create an epoll loop");
    callbacks::run(Libev { api, inner }, job)
}

struct Libev {
    api: Api,
    /// Neither the loop nor any watcher is ever freed.
    inner: Loop,
}

impl EventLoop for Libev {
    type Timer = *mut Timer;

    fn watch(&mut self, fd: BorrowedFd<'static>, urgency: Urgency, callback: impl Fn() + 'static) {
        let priority = match urgency {
            Urgency::Normal => 0,
            Urgency::Urgent => EV_MAXPRI,
        };
        let watcher = Box::new(Io {
            header: Header::new(priority, callback),
            next: ptr::null_mut(),
            fd: fd.as_raw_fd(),
            events: EV_READ | EV_IOFDSET,
        });
        // SAFETY: the loop is live, and the watcher is set up as by `ev_io_init`.
        unsafe { (self.api.ev_io_start)(self.inner, Box::into_raw(watcher)) };
    }

    fn add_timer(&mut self, delay: Duration) -> *mut Timer {
        let mut timer =
            Box::into_raw(Box::new(Timer { header: Header::new(0, || {}), at: 0.0, repeat: 0.0 }));
        self.move_timer(&mut timer, delay);
        timer
    }

    /// `ev_timer_again` moves a timer within the heap, which is faster than a stop and a start.
    fn move_timer(&mut self, &mut timer: &mut *mut Timer, delay: Duration) {
        // SAFETY: the timer is live, and `repeat` may be written at any time.
        unsafe { (*timer).repeat = delay.as_secs_f64() };
        // SAFETY: the loop and the timer are live.
        unsafe { (self.api.ev_timer_again)(self.inner, timer) };
    }

    fn step(&mut self) {
        // SAFETY: the loop is live.
        unsafe { (self.api.ev_run)(self.inner, EVRUN_NOWAIT) };
    }

    fn run(&mut self) {
        // SAFETY: the loop is live.
        unsafe { (self.api.ev_run)(self.inner, 0) };
    }
}

impl Header {
    fn new<F: Fn()>(priority: c_int, callback: F) -> Self {
        unsafe extern "C" fn call<F: Fn()>(_: Loop, watcher: &Header, _: c_int) {
            // SAFETY: `data` is the `F` that is leaked below.
            let callback = unsafe { &*watcher.data.cast::<F>() };
            callback();
        }
        Self {
            active: 0,
            pending: 0,
            priority,
            data: Box::into_raw(Box::new(callback)).cast(),
            callback: call::<F>,
        }
    }
}
