//! Sources that watch a child process.

use std::ffi::{c_int, c_uint};
use std::io;
use std::os::fd::{IntoRawFd, RawFd};

use libc::pid_t;
use sdev::event::{Child, ChildEvents, ChildInfo, Source};
use sdev::signal::Signal;

use crate::abi::{Errno, LentFd, Out, Result, Userdata};
use crate::event_loop::LoopPtr;
use crate::wrapper::{Owner, SourcePtr, add_source};

type Handler = extern "C" fn(SourcePtr, *const libc::siginfo_t, Userdata) -> c_int;

fn callback(
    owner: Owner,
    handler: Option<Handler>,
) -> impl FnMut(&Source<Child>, &ChildInfo) -> io::Result<()> {
    move |source, info| {
        owner.call(source, handler, |handler, source, userdata| {
            handler(source, info.as_bytes().as_ptr().cast(), userdata)
        })
    }
}

fn require_pidfd(source: &Source<Child>) -> Result<()> {
    if source.has_pidfd() { Ok(()) } else { Err(Errno(libc::EOPNOTSUPP)) }
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_add_child(
    event: LoopPtr,
    ret: Out<SourcePtr>,
    pid: pid_t,
    options: c_int,
    handler: Option<Handler>,
    userdata: Userdata,
) -> c_int {
    event.change(|event_loop| {
        let pid = pid.try_into().map_err(|_| Errno::INVAL)?;
        let events = ChildEvents::from_bits(options.cast_unsigned());
        let add = |owner| event_loop.add_child(pid, events, callback(owner, handler));
        add_source(ret, userdata, add, |wrapper, _| wrapper.owns_fd.set(true))
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_add_child_pidfd(
    event: LoopPtr,
    ret: Out<SourcePtr>,
    pidfd: RawFd,
    options: c_int,
    handler: Option<Handler>,
    userdata: Userdata,
) -> c_int {
    event.change(|event_loop| {
        let lent = LentFd::new(pidfd)?;
        let events = ChildEvents::from_bits(options.cast_unsigned());
        let add = |owner| event_loop.add_child_pidfd(lent, events, callback(owner, handler));
        add_source(ret, userdata, add, |wrapper, _| wrapper.fd.set(pidfd))
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_child_pid(source: SourcePtr, ret: Out<pid_t>) -> c_int {
    source.read(ret, |it: &Source<Child>| it.pid().cast_signed())
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_child_pidfd(source: SourcePtr) -> c_int {
    source.of::<Child, _>(|wrapper, it| {
        require_pidfd(it)?;
        // The Rust source always closes a pidfd that it opened, so C gets one that it may keep.
        if wrapper.fd.get() < 0 {
            wrapper.fd.set(it.pidfd().try_clone_to_owned()?.into_raw_fd());
        }
        Ok(wrapper.fd.get())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_child_pidfd_own(source: SourcePtr) -> c_int {
    source.of::<Child, _>(|wrapper, it| require_pidfd(it).map(|()| wrapper.owns_fd.get()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_child_pidfd_own(source: SourcePtr, own: c_int) -> c_int {
    source.of::<Child, _>(|wrapper, it| {
        require_pidfd(it)?;
        wrapper.owns_fd.set(own != 0);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_child_process_own(source: SourcePtr) -> c_int {
    source.of::<Child, _>(|_, it| Ok(it.kills_on_drop()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_child_process_own(source: SourcePtr, own: c_int) -> c_int {
    source.of::<Child, _>(|_, it| {
        it.set_kill_on_drop(own != 0);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_send_child_signal(
    source: SourcePtr,
    number: c_int,
    info: Option<&[u8; size_of::<libc::siginfo_t>()]>,
    flags: c_uint,
) -> c_int {
    source.of::<Child, _>(|_, it| {
        let signal = Signal::try_from(number).map_err(|_| Errno::INVAL)?;
        Ok(it.send_signal_with(signal, info, flags)?)
    })
}
