//! Sources for signals.

use std::ffi::{CString, c_int};

use sdev::event::{Signal, Source};
use sdev::signal::{self, SignalInfo};

use crate::abi::{Errno, Out, Userdata};
use crate::event_loop::{LoopPtr, check_open};
use crate::wrapper::{Owner, SourcePtr, add_source};

type Handler = extern "C" fn(SourcePtr, *const libc::signalfd_siginfo, Userdata) -> c_int;

const PROCMASK: c_int = 1 << 30;

#[unsafe(no_mangle)]
extern "C" fn sd_event_add_signal(
    event: LoopPtr,
    ret: Out<SourcePtr>,
    number: c_int,
    handler: Option<Handler>,
    userdata: Userdata,
) -> c_int {
    event.change(|event_loop| {
        check_open(event_loop)?;
        let signal = signal::Signal::try_from(number & !PROCMASK).map_err(|_| Errno::INVAL)?;
        let add = |owner: Owner| {
            let callback = move |source: &Source<Signal>, info: &SignalInfo| {
                owner.call(source, handler, |handler, source, userdata| {
                    handler(source, info.as_bytes().as_ptr().cast(), userdata)
                })
            };
            match number & PROCMASK {
                0 => event_loop.add_signal(signal, callback),
                _ => event_loop.block_and_add_signal(signal, callback),
            }
        };
        add_source(ret, userdata, add, |wrapper, source| {
            wrapper.describe(source.description().and_then(|name| CString::new(name).ok()));
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_signal(source: SourcePtr) -> c_int {
    source.of::<Signal, _>(|_, it| Ok(it.signal().number()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_set_signal_exit(event: LoopPtr, on: c_int) -> c_int {
    event.change(|it| Ok(it.set_signal_exit(on != 0)?))
}
