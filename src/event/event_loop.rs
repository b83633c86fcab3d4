//! The handle to a loop: making one, asking about it, and telling it to exit.

use std::any::Any;
use std::ffi::c_void;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::{Rc, Weak};
use std::task::Waker;
use std::time::Duration;

use rustix::io::Errno;

use super::clock::{Clock, duration, micros_down};
use super::progress::State;
use super::reactor::Reactor;
use super::thread::THREAD;

/// A reference to an event loop. Clones refer to the same loop.
///
/// The loop is freed with its last reference. Sources that do not float, sockets and unfinished
/// tasks each hold one.
///
/// Another loop can drive this one through its descriptor: call [`prepare`](Self::prepare); if
/// that finds no work, wait until the descriptor is readable and call [`wait`](Self::wait) with a
/// zero timeout; if either finds work, call [`dispatch`](Self::dispatch). Tasks that are spawned or
/// woken meanwhile make the descriptor readable. Defer sources, time sources and a request to exit
/// do not: after touching those from outside, finish the iteration without waiting.
///
/// ```
/// use sdev::event::Loop;
///
/// let event_loop = Loop::thread_default()?;
/// assert_eq!(event_loop, Loop::thread_default()?);
/// assert_ne!(event_loop, Loop::new()?);
/// # std::io::Result::Ok(())
/// ```
#[doc(alias = "sd_event")]
#[derive(Clone)]
pub struct Loop(pub(super) Rc<Reactor>);

impl Loop {
    /// Makes a loop that is nobody's default. It runs callbacks, but no tasks.
    ///
    /// # Errors
    ///
    /// `EMFILE`, `ENFILE` or `ENOMEM` if the kernel cannot make an epoll descriptor.
    #[doc(alias = "sd_event_new")]
    pub fn new() -> io::Result<Self> {
        Ok(Self(Rc::new(Reactor::new(None)?)))
    }

    /// This thread's default loop, which is made if there is none. In a forked child it is never
    /// the parent's.
    ///
    /// # Errors
    ///
    /// As [`new`](Self::new).
    #[doc(alias = "sd_event_default")]
    pub fn thread_default() -> io::Result<Self> {
        Self::thread_default_unasked().inspect(|it| it.0.usage.is_asked_for.set(true))
    }

    /// `thread_default` on behalf of a task or a socket, which is no sign that anyone will run it.
    pub(crate) fn thread_default_unasked() -> io::Result<Self> {
        if let Some(existing) = Self::existing_thread_default() {
            return Ok(existing);
        }
        let tid = rustix::thread::gettid().as_raw_pid().cast_unsigned();
        let reactor = Rc::new(Reactor::new(Some(tid))?);
        let weak: Weak<dyn Any> = Rc::<Reactor>::downgrade(&reactor);
        THREAD.with(|thread| thread.default_loop.replace(Some(weak)));
        Ok(Self(reactor))
    }

    /// This thread's default loop, if it has one.
    pub fn existing_thread_default() -> Option<Self> {
        let default = THREAD.with(|thread| thread.default_loop.borrow().as_ref()?.upgrade())?;
        let reactor: Rc<Reactor> = default.downcast().ok()?;
        (!reactor.is_inherited()).then_some(Self(reactor))
    }

    /// Whether the program has run the loop, or has asked for it and so may.
    #[inline]
    pub(crate) fn is_in_use(&self) -> bool {
        self.0.progress.iteration() != 0 || self.0.usage.is_asked_for.get()
    }

    /// Lets the thread have a new default loop, whoever still refers to this one.
    pub(crate) fn resign_as_default(&self) {
        self.0.resign_as_default();
    }

    /// Whether the program has taken the loop's descriptor, by which another loop drives this one.
    pub(crate) fn is_driven_by_descriptor(&self) -> bool {
        self.0.usage.is_descriptor_taken.get()
    }

    /// The descriptor, for sdev's own use.
    pub(crate) fn epoll(&self) -> BorrowedFd<'_> {
        self.0.registry.poller.as_fd()
    }

    /// Notes that the request to exit, if there is one, belongs to a run that has ended.
    pub(crate) fn leave_exit_request_behind(&self) {
        self.0.exit.leave_behind();
    }

    /// Withdraws a request to exit that an earlier run has left behind.
    pub(crate) fn forget_earlier_exit_request(&self) {
        if self.state() != State::Finished {
            self.0.exit.withdraw_if_left_behind();
        }
    }

    /// The id of the thread whose default loop this is.
    ///
    /// # Errors
    ///
    /// `ENXIO` unless it is a default loop, and `ECHILD` in a forked child.
    #[doc(alias = "sd_event_get_tid")]
    pub fn tid(&self) -> io::Result<u32> {
        self.0.check_process()?;
        self.0.usage.tid.ok_or_else(|| Errno::NXIO.into())
    }

    /// Whether this process got the loop from its parent through `fork`, and so cannot use it.
    #[inline]
    pub fn is_inherited(&self) -> bool {
        self.0.is_inherited()
    }

    /// Where the loop is in its iteration.
    #[doc(alias = "sd_event_get_state")]
    #[inline]
    pub fn state(&self) -> State {
        self.0.progress.state()
    }

    /// How many iterations have begun.
    #[doc(alias = "sd_event_get_iteration")]
    pub fn iteration(&self) -> u64 {
        self.0.progress.iteration()
    }

    /// How often the loop has run out of work, waited for the kernel and been woken.
    pub fn wake_ups(&self) -> u64 {
        self.0.last_poll.wake_ups()
    }

    /// The time on `clock` at which the last iteration woke, or `None` before the first has.
    pub fn woke_at(&self, clock: Clock) -> Option<Duration> {
        let poll = &self.0.last_poll;
        (poll.uptime() != 0).then(|| duration(poll.time(clock)))
    }

    /// The time that relative timers count from: [`woke_at`](Self::woke_at), or else the present.
    #[doc(alias = "sd_event_now")]
    pub fn now(&self, clock: Clock) -> Duration {
        self.woke_at(clock).unwrap_or_else(|| duration(micros_down(clock.now())))
    }

    /// Tells the loop to run its exit sources and finish. The last code given wins.
    ///
    /// Under [`#[sdev::main]`](crate::main) this begins the orderly shutdown. Under a plain
    /// [`block_on`](crate::block_on) the request waits for [`run_to_exit`](Self::run_to_exit) or a
    /// single step. The next `block_on` or runtime starts without it.
    ///
    /// # Errors
    ///
    /// Only [the common ones](super#errors).
    #[doc(alias = "sd_event_exit")]
    pub fn exit(&self, code: i32) -> io::Result<()> {
        self.0.check_open()?;
        self.0.request_exit(code);
        Ok(())
    }

    /// The exit code, once the loop has been told to exit.
    #[doc(alias = "sd_event_get_exit_code")]
    #[inline]
    pub fn exit_code(&self) -> Option<i32> {
        self.0.exit.code()
    }

    /// Makes the loop exit with code 0 once it has no task, and no source is on but exit sources
    /// and post sources.
    #[doc(alias = "sd_event_set_exit_on_idle")]
    pub fn set_exit_on_idle(&self, exit: bool) {
        self.0.exit.on_idle.set(exit);
    }

    /// Whether the loop exits once it is idle.
    #[doc(alias = "sd_event_get_exit_on_idle")]
    pub fn exits_on_idle(&self) -> bool {
        self.0.exit.on_idle.get()
    }

    /// Starts or stops sending `WATCHDOG=1` to the service manager, and tells whether pings are
    /// now being sent. They are only if `WATCHDOG_USEC` is set and `WATCHDOG_PID` names no other
    /// process. No priority can starve them, but they stop while a callback blocks the thread.
    ///
    /// # Errors
    ///
    /// `EINVAL` if either variable is not a positive number, and as in sd-event for an infinite
    /// period, which [`#[sdev::main]`](crate::main) takes to mean no pings. `EMFILE` for lack of
    /// descriptors.
    #[doc(alias = "sd_event_set_watchdog")]
    pub fn set_watchdog(&self, on: bool) -> io::Result<bool> {
        let Reactor { watchdog, registry, scheduler, .. } = &*self.0;
        self.0.check_process()?;
        if !on {
            watchdog.stop(&registry.poller);
        } else if !watchdog.is_on() {
            watchdog.start(&registry.poller, |error| {
                self.0.warn(format_args!("the watchdog has nobody to ping: {error}"));
            })?;
            scheduler.interrupt();
        }
        Ok(watchdog.is_on())
    }

    /// Whether the loop pings the service manager.
    #[doc(alias = "sd_event_get_watchdog")]
    pub fn has_watchdog(&self) -> bool {
        self.0.watchdog.is_on()
    }

    /// Logs a warning that names any callback or task that holds the loop for longer than this.
    pub fn set_stall_warning(&self, threshold: Option<Duration>) {
        self.0.busy_time.stall_threshold.set(threshold);
        self.0.scheduler.interrupt();
    }

    pub(crate) fn stall_warning(&self) -> Option<Duration> {
        self.0.busy_time.stall_threshold.get()
    }

    /// Keeps a waker for the request to exit, until its key is given to `forget_exit_waker`.
    pub(crate) fn wake_on_exit(&self, waker: Waker) -> usize {
        self.0.exit.add_waker(waker)
    }

    /// Whether the exit is still to come, and `key` holds this waker.
    #[inline]
    pub(crate) fn will_wake_on_exit(&self, key: usize, waker: &Waker) -> bool {
        self.0.exit.will_wake(key, waker)
    }

    pub(crate) fn has_exit_wakers(&self) -> bool {
        self.0.exit.has_wakers()
    }

    pub(crate) fn forget_exit_waker(&self, key: usize) {
        self.0.exit.remove_waker(key);
    }

    /// For the C library: keeps the loop's own warnings off standard error, for as long as all its
    /// sources are quiet too.
    #[doc(hidden)]
    pub fn __set_quiet(&self) {
        self.0.usage.is_quiet.set(true);
    }

    /// Turns this reference into a pointer, to pass through C. Equal loops give equal pointers.
    pub fn into_raw(self) -> *const c_void {
        Rc::into_raw(self.0).cast()
    }

    /// The pointer that [`into_raw`](Self::into_raw) would give, without a reference of its own.
    #[inline]
    pub fn as_raw(&self) -> *const c_void {
        Rc::as_ptr(&self.0).cast()
    }

    /// Takes back the reference that [`into_raw`](Self::into_raw) gave away.
    ///
    /// # Safety
    ///
    /// `raw` points to a live loop, and the result is not dropped unless it stands for a reference
    /// that `into_raw` gave away. No other thread uses that loop or its sources at the same time.
    #[allow(unsafe_code, reason = "C programs hold loops by pointer")]
    #[inline]
    pub unsafe fn from_raw(raw: *const c_void) -> Self {
        // SAFETY: the caller promises that this is an `Rc<Reactor>` with a count to spare.
        Self(unsafe { Rc::from_raw(raw.cast()) })
    }
}

/// The epoll descriptor. After [`prepare`](Loop::prepare), it is readable when there is work.
impl AsFd for Loop {
    #[doc(alias = "sd_event_get_fd")]
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.usage.is_descriptor_taken.set(true);
        self.epoll()
    }
}

impl PartialEq for Loop {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Loop {}
