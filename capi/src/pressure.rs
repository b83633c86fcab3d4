//! Sources that hear of memory, CPU or I/O pressure.

use std::ffi::c_int;

use sdev::event::{Pressure, Resource, Source, Stall};

use crate::abi::{Errno, Out, Result, Text, Userdata, duration};
use crate::event_loop::LoopPtr;
use crate::plain::callback;
use crate::wrapper::{Handler, SourcePtr, add_source};

extern "C" fn trim(_: SourcePtr, _: Userdata) -> c_int {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` takes a number and has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
    0
}

extern "C" fn ignore(_: SourcePtr, _: Userdata) -> c_int {
    0
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_trim_memory() -> c_int {
    trim(SourcePtr::NULL, std::ptr::null_mut())
}

fn add(
    event: LoopPtr,
    ret: Out<SourcePtr>,
    resource: Resource,
    handler: Option<Handler>,
    userdata: Userdata,
) -> c_int {
    let handler = handler.or(Some(if resource == Resource::Memory { trim } else { ignore }));
    event.change(|event_loop| {
        let add = |owner| event_loop.add_pressure(resource, callback(owner, handler));
        add_source(ret, userdata, add, |_, _| ())
    })
}

/// To C, each resource is a kind of its own.
fn change(
    source: SourcePtr,
    resource: Resource,
    change: impl FnOnce(&Source<Pressure>) -> Result<bool>,
) -> c_int {
    source.change::<Pressure, _>(|_, it| {
        if it.resource() == resource { change(it) } else { Err(Errno::DOM) }
    })
}

fn set_type(source: SourcePtr, resource: Resource, name: Text) -> c_int {
    change(source, resource, |it| match name.get().map(|name| name.to_bytes()) {
        Some(b"some") => Ok(it.set_stall(Stall::Some)?),
        Some(b"full") => Ok(it.set_stall(Stall::Full)?),
        _ => Err(Errno::INVAL),
    })
}

fn set_period(source: SourcePtr, resource: Resource, threshold: u64, window: u64) -> c_int {
    change(source, resource, |it| Ok(it.set_period(duration(threshold), duration(window))?))
}

macro_rules! export {
    ($resource:ident: $add:ident, $set_type:ident, $set_period:ident) => {
        #[unsafe(no_mangle)]
        extern "C" fn $add(
            event: LoopPtr,
            ret: Out<SourcePtr>,
            handler: Option<Handler>,
            userdata: Userdata,
        ) -> c_int {
            add(event, ret, Resource::$resource, handler, userdata)
        }

        #[unsafe(no_mangle)]
        extern "C" fn $set_type(source: SourcePtr, name: Text) -> c_int {
            set_type(source, Resource::$resource, name)
        }

        #[unsafe(no_mangle)]
        extern "C" fn $set_period(source: SourcePtr, threshold: u64, window: u64) -> c_int {
            set_period(source, Resource::$resource, threshold, window)
        }
    };
}

export! {
    Memory: sd_event_add_memory_pressure,
    sd_event_source_set_memory_pressure_type,
    sd_event_source_set_memory_pressure_period
}

export! {
    Cpu: sd_event_add_cpu_pressure,
    sd_event_source_set_cpu_pressure_type,
    sd_event_source_set_cpu_pressure_period
}

export! {
    Io: sd_event_add_io_pressure,
    sd_event_source_set_io_pressure_type,
    sd_event_source_set_io_pressure_period
}
