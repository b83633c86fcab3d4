//! Sources that watch a descriptor.

use std::ffi::c_int;
use std::os::fd::RawFd;

use sdev::event::{Events, Io, Source};

use crate::abi::{Errno, LentFd, Out, Userdata, status};
use crate::event_loop::LoopPtr;
use crate::wrapper::{Owner, SourcePtr, add_source};

type Handler = extern "C" fn(SourcePtr, RawFd, u32, Userdata) -> c_int;

#[unsafe(no_mangle)]
extern "C" fn sd_event_add_io(
    event: LoopPtr,
    ret: Out<SourcePtr>,
    fd: RawFd,
    events: u32,
    handler: Option<Handler>,
    userdata: Userdata,
) -> c_int {
    event.change(|event_loop| {
        let lent = LentFd::new(fd)?;
        let add = |owner: Owner| {
            event_loop.add_io(lent, Events::from_bits(events), move |source, ready| {
                owner.call(source, handler, |handler, source, userdata| {
                    handler(source, owner.wrapper().fd.get(), ready.bits(), userdata)
                })
            })
        };
        add_source(ret, userdata, add, |wrapper, _| wrapper.fd.set(fd))
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_io_fd(source: SourcePtr) -> c_int {
    source.of::<Io, _>(|wrapper, _| Ok(wrapper.fd.get()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_io_fd(source: SourcePtr, fd: RawFd) -> c_int {
    status(|| {
        let lent = if source.is_null() { Err(Errno::INVAL) } else { LentFd::new(fd) }?;
        Ok(source.of::<Io, _>(|wrapper, it| {
            if fd != wrapper.fd.get() {
                it.set_fd(lent)?;
                wrapper.replace_fd(fd);
            }
            Ok(())
        }))
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_io_fd_own(source: SourcePtr) -> c_int {
    source.of::<Io, _>(|wrapper, _| Ok(wrapper.owns_fd.get()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_io_fd_own(source: SourcePtr, own: c_int) -> c_int {
    source.of::<Io, _>(|wrapper, _| {
        wrapper.owns_fd.set(own != 0);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_io_events(source: SourcePtr, ret: Out<u32>) -> c_int {
    source.read(ret, |it: &Source<Io>| it.events().bits())
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_io_events(source: SourcePtr, events: u32) -> c_int {
    source.change::<Io, _>(|_, it| Ok(it.set_events(Events::from_bits(events))?))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_io_revents(source: SourcePtr, ret: Out<u32>) -> c_int {
    source.of::<Io, _>(|_, it| {
        ret.require()?;
        it.pending_events().map(|ready| ret.put(ready.bits())).ok_or(Errno::NODATA)
    })
}
