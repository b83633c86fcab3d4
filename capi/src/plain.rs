//! Defer, post and exit sources.

use std::ffi::c_int;
use std::io;

use sdev::event::{Kind, Source};

use crate::abi::{Errno, Out, Userdata};
use crate::event_loop::LoopPtr;
use crate::wrapper::{Handler, Owner, SourcePtr, add_source};

pub(crate) fn callback<K: Kind>(
    owner: Owner,
    handler: Option<Handler>,
) -> impl FnMut(&Source<K>) -> io::Result<()> {
    move |source| owner.call(source, handler, |handler, source, userdata| handler(source, userdata))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_add_defer(
    event: LoopPtr,
    ret: Out<SourcePtr>,
    handler: Option<Handler>,
    userdata: Userdata,
) -> c_int {
    event.change(|it| {
        add_source(ret, userdata, |owner| it.add_defer(callback(owner, handler)), |_, _| ())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_add_post(
    event: LoopPtr,
    ret: Out<SourcePtr>,
    handler: Option<Handler>,
    userdata: Userdata,
) -> c_int {
    event.change(|it| {
        add_source(ret, userdata, |owner| it.add_post(callback(owner, handler)), |_, _| ())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_add_exit(
    event: LoopPtr,
    ret: Out<SourcePtr>,
    handler: Option<Handler>,
    userdata: Userdata,
) -> c_int {
    event.change(|it| {
        handler.ok_or(Errno::INVAL)?;
        add_source(ret, userdata, |owner| it.add_exit(callback(owner, handler)), |_, _| ())
    })
}
