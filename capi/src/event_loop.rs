//! The functions on a loop. An `sd_event *` is the Rust loop itself.

use std::ffi::{c_int, c_void};
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd};
use std::ptr;
use std::time::Duration;

use sdev::event::{Loop, State};

use crate::abi::{Errno, NEVER, Out, Result, Success, guard, status};

/// Null, `SD_EVENT_DEFAULT`, or points to a live loop that no other thread is using.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct LoopPtr(*const c_void);

impl LoopPtr {
    pub(crate) const NULL: Self = Self(ptr::null());
    const DEFAULT: usize = 1;

    /// Gives C no reference.
    pub(crate) fn lend(event_loop: &Loop) -> Self {
        Self(event_loop.as_raw())
    }

    /// The caller's reference, if this is a real pointer.
    #[inline]
    fn borrow(self) -> Option<ManuallyDrop<Loop>> {
        // SAFETY: the type's invariant. Only `sd_event_unref` drops the result.
        (self.0.addr() > Self::DEFAULT)
            .then(|| ManuallyDrop::new(unsafe { Loop::from_raw(self.0) }))
    }

    /// A new reference, since a callback may drop the caller's.
    #[inline]
    pub(crate) fn resolve(self) -> Result<Loop> {
        match self.borrow() {
            Some(event_loop) => Ok(Loop::clone(&event_loop)),
            None if self.0.is_null() => Err(Errno::INVAL),
            None => Loop::existing_thread_default().ok_or(Errno(libc::ENOPKG)),
        }
    }

    /// The body of a function whose Rust call checks for a fork.
    #[inline]
    pub(crate) fn change<T: Success>(self, body: impl FnOnce(&Loop) -> Result<T>) -> c_int {
        status(|| body(&self.resolve()?))
    }

    /// The body of any other function.
    #[inline]
    pub(crate) fn with<T: Success>(self, body: impl FnOnce(&Loop) -> Result<T>) -> c_int {
        self.change(|it| if it.is_inherited() { Err(Errno::CHILD) } else { body(it) })
    }
}

/// For the errors that sd-event reports only if the loop is usable.
pub(crate) fn check_open(event_loop: &Loop) -> Result<()> {
    match event_loop.state() {
        State::Finished => Err(Errno::STALE),
        _ if event_loop.is_inherited() => Err(Errno::CHILD),
        _ => Ok(()),
    }
}

fn timeout(micros: u64) -> Option<Duration> {
    (micros != NEVER).then(|| Duration::from_micros(micros))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_new(ret: Out<LoopPtr>) -> c_int {
    status(|| {
        ret.require()?;
        ret.put(LoopPtr(Loop::new().inspect(Loop::__set_quiet)?.into_raw()));
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_default(ret: Out<LoopPtr>) -> c_int {
    status(|| {
        let existed = Loop::existing_thread_default().is_some();
        if ret.is_null() {
            return Ok(existed);
        }
        let event_loop = Loop::thread_default()?;
        if !existed {
            event_loop.__set_quiet();
        }
        ret.put(LoopPtr(event_loop.into_raw()));
        Ok(!existed)
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_ref(event: LoopPtr) -> LoopPtr {
    let event_loop = event.borrow().filter(|it| !it.is_inherited());
    event_loop.map_or(LoopPtr::NULL, |it| LoopPtr(Loop::clone(&it).into_raw()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_unref(event: LoopPtr) -> LoopPtr {
    _ = guard(|| {
        drop(event.borrow().filter(|it| !it.is_inherited()).map(ManuallyDrop::into_inner));
        Ok(())
    });
    LoopPtr::NULL
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_prepare(event: LoopPtr) -> c_int {
    event.change(|it| Ok(it.prepare()?))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_wait(event: LoopPtr, micros: u64) -> c_int {
    event.change(|it| Ok(it.wait(timeout(micros))?))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_dispatch(event: LoopPtr) -> c_int {
    event.change(|it| Ok(it.dispatch()?))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_run(event: LoopPtr, micros: u64) -> c_int {
    event.change(|it| Ok(it.run(timeout(micros))?))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_loop(event: LoopPtr) -> c_int {
    event.change(|it| Ok(it.run_to_exit()?))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_exit(event: LoopPtr, code: c_int) -> c_int {
    event.change(|it| Ok(it.exit(code)?))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_get_exit_code(event: LoopPtr, ret: Out<c_int>) -> c_int {
    event.with(|it| it.exit_code().map(|code| ret.put(code)).ok_or(Errno::NODATA))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_get_exit_on_idle(event: LoopPtr) -> c_int {
    event.with(|it| Ok(it.exits_on_idle()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_set_exit_on_idle(event: LoopPtr, on: c_int) -> c_int {
    event.with(|it| {
        it.set_exit_on_idle(on != 0);
        Ok(on != 0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_get_fd(event: LoopPtr) -> c_int {
    event.with(|it| Ok(it.as_fd().as_raw_fd()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_get_state(event: LoopPtr) -> c_int {
    event.with(|it| match it.state() {
        State::Initial => Ok(0),
        State::Armed => Ok(1),
        State::Pending => Ok(2),
        State::Running => Ok(3),
        State::Exiting => Ok(4),
        State::Finished => Ok(5),
        State::Preparing => Ok(6),
        _ => Err(Errno::NODATA),
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_get_iteration(event: LoopPtr, ret: Out<u64>) -> c_int {
    event.with(|it| ret.require().map(|()| ret.put(it.iteration())))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_get_tid(event: LoopPtr, ret: Out<libc::pid_t>) -> c_int {
    event.change(|it| {
        ret.require()?;
        ret.put(it.tid()?.cast_signed());
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_get_watchdog(event: LoopPtr) -> c_int {
    event.with(|it| Ok(it.has_watchdog()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_set_watchdog(event: LoopPtr, on: c_int) -> c_int {
    event.change(|it| Ok(it.set_watchdog(on != 0)?))
}
