//! The handle to a loop: making one, asking about it, and telling it to exit.

use std::any::Any;
use std::ffi::c_void;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::{Rc, Weak};
use std::task::Waker;
use std::time::Duration;

use rustix::io::Errno;

use super::State;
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
        Self::thread_default_unasked().inspect(|it| it.0.asked_for.set(true))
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

    #[inline]
    pub(super) fn is_thread_default(&self) -> bool {
        self.0.is_thread_default()
    }

    /// Whether the program has run the loop, or has asked for it and so may.
    #[inline]
    pub(crate) fn is_in_use(&self) -> bool {
        self.0.iteration.get() != 0 || self.0.asked_for.get()
    }

    /// Lets the thread have a new default loop, whoever still refers to this one.
    pub(crate) fn resign_as_default(&self) {
        self.0.resign_as_default();
    }

    /// Whether the program has taken the loop's descriptor, by which another loop drives this one.
    pub(crate) fn is_driven_by_descriptor(&self) -> bool {
        self.0.descriptor_taken.get()
    }

    /// The descriptor, for sdev's own use.
    pub(crate) fn epoll(&self) -> BorrowedFd<'_> {
        self.0.poller.as_fd()
    }

    /// Notes that the request to exit, if there is one, belongs to a run that has ended.
    pub(crate) fn leave_exit_request_behind(&self) {
        self.0.exit_is_left_behind.set(self.0.exit_code.get().is_some());
    }

    /// Withdraws a request to exit that an earlier run has left behind.
    pub(crate) fn forget_earlier_exit_request(&self) {
        if self.0.exit_is_left_behind.take() && self.state() != State::Finished {
            self.0.exit_code.set(None);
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
        self.0.tid.ok_or_else(|| Errno::NXIO.into())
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
        self.0.state.get()
    }

    /// How many iterations have begun.
    #[doc(alias = "sd_event_get_iteration")]
    pub fn iteration(&self) -> u64 {
        self.0.iteration.get()
    }

    /// How often the loop has run out of work, waited for the kernel and been woken.
    pub fn wake_ups(&self) -> u64 {
        self.0.last_look.wake_ups.get()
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
        self.0.exit_code.get()
    }

    /// Makes the loop exit with code 0 once it has no task, and no source is on but exit sources
    /// and post sources.
    #[doc(alias = "sd_event_set_exit_on_idle")]
    pub fn set_exit_on_idle(&self, exit: bool) {
        self.0.exit_on_idle.set(exit);
    }

    /// Whether the loop exits once it is idle.
    #[doc(alias = "sd_event_get_exit_on_idle")]
    pub fn exits_on_idle(&self) -> bool {
        self.0.exit_on_idle.get()
    }

    /// Logs a warning that names any callback or task that holds the loop for longer than this.
    pub fn set_stall_warning(&self, threshold: Option<Duration>) {
        self.0.stall_threshold.set(threshold);
        self.0.interrupted.set(true);
    }

    pub(crate) fn stall_warning(&self) -> Option<Duration> {
        self.0.stall_threshold.get()
    }

    /// Keeps a waker for the request to exit, until its key is given to `forget_exit_waker`.
    pub(crate) fn wake_on_exit(&self, waker: Waker) -> usize {
        self.0.exit_waiters.borrow_mut().insert(waker)
    }

    /// Whether the exit is still to come, and `key` holds this waker.
    #[inline]
    pub(crate) fn will_wake_on_exit(&self, key: usize, waker: &Waker) -> bool {
        self.0.exit_code.get().is_none() && self.0.exit_waiters.borrow()[key].will_wake(waker)
    }

    pub(crate) fn has_exit_wakers(&self) -> bool {
        !self.0.exit_waiters.borrow().is_empty()
    }

    pub(crate) fn forget_exit_waker(&self, key: usize) {
        let _dropped_after_the_borrow = self.0.exit_waiters.borrow_mut().remove(key);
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

impl Reactor {
    #[inline]
    fn is_thread_default(&self) -> bool {
        let is_this = |default: &Weak<dyn Any>| std::ptr::addr_eq(default.as_ptr(), self);
        THREAD.with(|thread| thread.default_loop.borrow().as_ref().is_some_and(is_this))
    }

    pub(super) fn resign_as_default(&self) {
        if self.is_thread_default() {
            THREAD.with(|thread| thread.default_loop.take());
        }
    }

    pub(super) fn request_exit(&self, code: i32) {
        self.exit_is_left_behind.set(false);
        self.interrupted.set(true);
        if self.exit_code.replace(Some(code)).is_some() {
            return;
        }
        let take = |(_, waker): (_, &mut Waker)| std::mem::replace(waker, Waker::noop().clone());
        let waiters: Vec<_> = self.exit_waiters.borrow_mut().iter_mut().map(take).collect();
        waiters.into_iter().for_each(Waker::wake);
    }
}

/// The epoll descriptor. After [`prepare`](Loop::prepare), it is readable when there is work.
impl AsFd for Loop {
    #[doc(alias = "sd_event_get_fd")]
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.descriptor_taken.set(true);
        self.epoll()
    }
}

impl PartialEq for Loop {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Loop {}
