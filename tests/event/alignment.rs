//! sdev wakes at the same instants as the real libsystemd. What is compared is the time for which
//! the kernel's timer is armed, which a busy machine cannot change.

use std::ffi::{CStr, c_int, c_void};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;
use std::{fs, mem, ptr};

use sdev::event::{Clock, Loop};

use crate::fixtures::*;
use crate::support::{isolated, skip};

type Pointer = *mut c_void;
const STEP: Duration = ms(250);
/// How closely an armed time is measured.
const RESOLUTION: Duration = Duration::from_micros(20);

struct Libsystemd(Pointer);

impl Libsystemd {
    fn load() -> Option<Self> {
        // SAFETY: the name is a C string, and the library's constructors have no preconditions.
        let library = unsafe { libc::dlopen(c"libsystemd.so.0".as_ptr(), libc::RTLD_NOW) };
        (!library.is_null()).then_some(Self(library))
    }

    /// `F` is the function's type.
    fn function<F>(&self, name: &CStr) -> F {
        // SAFETY: the library is loaded, and the name is a C string.
        let address = unsafe { libc::dlsym(self.0, name.as_ptr()) };
        assert!(!address.is_null(), "{name:?}");
        // SAFETY: each caller gives the type that the manual page declares.
        unsafe { mem::transmute_copy(&address) }
    }

    /// When a loop with this one timer would wake.
    fn wake_up(&self, deadline: Duration, accuracy: Duration) -> Duration {
        type OnLoop = extern "C" fn(Pointer) -> c_int;
        type AddTime = extern "C" fn(Pointer, Pointer, c_int, u64, u64, Pointer, Pointer) -> c_int;
        let (mut event, null) = (ptr::null_mut(), ptr::null_mut());
        let new: extern "C" fn(&mut Pointer) -> c_int = self.function(c"sd_event_new");
        assert_eq!(new(&mut event), 0);
        let [deadline, accuracy] = [deadline, accuracy].map(|time| time.as_micros() as u64);
        let add_time: AddTime = self.function(c"sd_event_add_time");
        assert_eq!(add_time(event, null, libc::CLOCK_MONOTONIC, deadline, accuracy, null, null), 0);
        assert_eq!(self.function::<OnLoop>(c"sd_event_prepare")(event), 0);
        let armed = armed_time(self.function::<OnLoop>(c"sd_event_get_fd")(event));
        self.function::<extern "C" fn(Pointer) -> Pointer>(c"sd_event_unref")(event);
        armed
    }
}

/// The monotonic time for which the one timerfd in an epoll is armed, or up to `RESOLUTION` less.
fn armed_time(epoll: RawFd) -> Duration {
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{epoll}")).unwrap();
    let mut watched =
        info.lines().filter_map(|it| it.strip_prefix("tfd:")?.split_whitespace().next());
    let is_timer = |fd: &&str| {
        fs::read_link(format!("/proc/self/fd/{fd}")).unwrap().to_str().unwrap().contains("timerfd")
    };
    // SAFETY: the loop keeps its timer open.
    let timer = unsafe { BorrowedFd::borrow_raw(watched.find(is_timer).unwrap().parse().unwrap()) };
    loop {
        let before = Clock::Monotonic.now();
        let left = Duration::try_from(rustix::time::timerfd_gettime(timer).unwrap().it_value);
        if Clock::Monotonic.now() - before < RESOLUTION {
            return before + left.ok().filter(|left| !left.is_zero()).expect("it is armed");
        }
    }
}

fn wake_up(event_loop: &Loop) -> Duration {
    assert!(!event_loop.prepare().unwrap());
    let armed = armed_time(event_loop.as_fd().as_raw_fd());
    assert!(!event_loop.wait(AT_ONCE).unwrap());
    armed
}

/// How far apart two times are within the step.
fn distance_in_step(a: Duration, b: Duration) -> Duration {
    let apart = Duration::from_nanos((a.abs_diff(b).as_nanos() % STEP.as_nanos()) as u64);
    apart.min(STEP - apart)
}

#[test]
fn a_time_source_wakes_when_libsystemd_would() {
    isolated(|| {
        let Some(libsystemd) = Libsystemd::load() else { return skip("no libsystemd.so.0") };
        let mut random = fastrand::Rng::with_seed(1);
        for accuracy in [0, 1, 100, 250, 900, 1000, 10_000, 60_000, 200_000].map(ms) {
            for _ in 0..10 {
                let event_loop = new_loop();
                let delay = HOUR + Duration::from_micros(random.u64(..60_000_000));
                let timer =
                    event_loop.add_time_relative(Clock::Monotonic, delay, accuracy, |_, _| Ok(()));
                let timer = timer.unwrap();
                let theirs = libsystemd.wake_up(timer.deadline(), accuracy);
                let ours = wake_up(&event_loop);
                assert!(ours.abs_diff(theirs) <= RESOLUTION, "{ours:?}, not {theirs:?}");
            }
        }
    });
}

#[test]
fn a_sleep_ends_at_the_same_point_of_the_step_as_a_timer_of_libsystemd() {
    isolated(|| {
        let Some(libsystemd) = Libsystemd::load() else { return skip("no libsystemd.so.0") };
        let theirs = libsystemd.wake_up(Clock::Monotonic.now() + HOUR, STEP);
        let event_loop = Loop::thread_default().unwrap();
        for delay in [0, 60, 130, 190].map(ms) {
            let task = sdev::spawn(sdev::time::sleep(HOUR + delay).accuracy(STEP));
            settle(&event_loop);
            let ours = wake_up(&event_loop);
            assert!(distance_in_step(ours, theirs) <= RESOLUTION, "{ours:?} and {theirs:?}");
            task.abort();
            settle(&event_loop);
        }

        // Noise only ever makes a wake-up late, so one that is on time shows where they all aim.
        let is_on_time = |_| {
            sdev::block_on(sdev::time::sleep(ms(70)).accuracy(STEP));
            distance_in_step(Clock::Monotonic.now(), theirs) < ms(20)
        };
        assert!((0..20).any(is_on_time));
    });
}
