//! The functions on a source of any kind.

use std::ffi::{CStr, c_char, c_int};
use std::ptr;

use sdev::Priority;
use sdev::event::Mode;

use crate::abi::{Errno, Out, Text, Userdata, status};
use crate::event_loop::{LoopPtr, check_open};
use crate::handle::typed;
use crate::wrapper::{Destroy, Handler, SourcePtr};

const OFF: c_int = 0;
const ON: c_int = 1;
const ONESHOT: c_int = -1;

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_event(source: SourcePtr) -> LoopPtr {
    let event_loop = source.get(|_, handle| Ok(typed!(Kind, handle, it => it.event_loop())??));
    event_loop.map_or(LoopPtr::NULL, |it| LoopPtr::lend(&it))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_userdata(source: SourcePtr) -> Userdata {
    source.get(|wrapper, _| Ok(wrapper.userdata.get())).unwrap_or(ptr::null_mut())
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_userdata(source: SourcePtr, userdata: Userdata) -> Userdata {
    source.get(|wrapper, _| Ok(wrapper.userdata.replace(userdata))).unwrap_or(ptr::null_mut())
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_destroy_callback(
    source: SourcePtr,
    ret: Out<Option<Destroy>>,
) -> c_int {
    source.any(|wrapper, _| {
        ret.put(wrapper.destroy.get());
        Ok(wrapper.destroy.get().is_some())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_destroy_callback(
    source: SourcePtr,
    callback: Option<Destroy>,
) -> c_int {
    source.any(|wrapper, _| {
        wrapper.destroy.set(callback);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_description(source: SourcePtr, ret: Out<*const c_char>) -> c_int {
    status(|| {
        ret.require()?;
        source.open(|wrapper, _| {
            let text = wrapper.description.borrow().as_deref().map(CStr::as_ptr);
            text.map(|text| ret.put(text)).ok_or(Errno(libc::ENXIO))
        })
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_description(source: SourcePtr, description: Text) -> c_int {
    source.any(|wrapper, handle| {
        // The text may lie in the old description, so it is copied before that is freed.
        let text = description.get().map(CStr::to_owned);
        let for_logs = text.as_deref().map(CStr::to_string_lossy);
        typed!(Kind, handle, it => it.set_description(for_logs.as_deref()))?;
        Ok(wrapper.describe(text))
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_enabled(source: SourcePtr, ret: Out<c_int>) -> c_int {
    if source.is_null() && ret.is_null() {
        return 0;
    }
    source.any(|_, handle| {
        let mode = typed!(Kind, handle, it => it.mode())?;
        ret.put(match mode {
            Mode::Off => OFF,
            Mode::On => ON,
            Mode::Oneshot => ONESHOT,
        });
        Ok(mode != Mode::Off)
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_enabled(source: SourcePtr, mode: c_int) -> c_int {
    let mode = match mode {
        OFF if source.is_null() => return 0,
        OFF => Mode::Off,
        ON => Mode::On,
        ONESHOT => Mode::Oneshot,
        _ => return -libc::EINVAL,
    };
    status(|| source.open(|_, handle| Ok(typed!(Kind, handle, it => it.set_mode(mode))??)))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_priority(source: SourcePtr, ret: Out<i64>) -> c_int {
    source.any(|_, handle| {
        ret.require()?;
        typed!(Kind, handle, it => ret.put(it.priority().get()))
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_priority(source: SourcePtr, priority: i64) -> c_int {
    source
        .any(|_, handle| Ok(typed!(Kind, handle, it => it.set_priority(Priority::new(priority)))??))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_floating(source: SourcePtr) -> c_int {
    source.any(|_, handle| typed!(Kind, handle, it => it.is_floating()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_floating(source: SourcePtr, on: c_int) -> c_int {
    source.any(|_, handle| {
        let before = typed!(Kind, handle, it => it.is_floating())?;
        typed!(Kind, handle, it => it.set_floating(on != 0))??;
        Ok(before != (on != 0))
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_exit_on_failure(source: SourcePtr) -> c_int {
    source.any(|_, handle| typed!(Ordinary, handle, it => it.exits_on_failure()))
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_exit_on_failure(source: SourcePtr, on: c_int) -> c_int {
    source.any(|_, handle| {
        let before = typed!(Ordinary, handle, it => it.exits_on_failure())?;
        typed!(Ordinary, handle, it => it.set_exit_on_failure(on != 0))?;
        Ok(before != (on != 0))
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_pending(source: SourcePtr) -> c_int {
    source.any(|_, handle| {
        let (event_loop, pending) =
            typed!(Ordinary, handle, it => (it.event_loop(), it.is_pending()))?;
        check_open(&event_loop?).map(|()| pending)
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_set_prepare(source: SourcePtr, callback: Option<Handler>) -> c_int {
    source.any(|_, handle| match callback {
        Some(callback) => {
            Ok(typed!(Ordinary, handle, it => it.set_prepare(source.bind(callback)))??)
        }
        None => Ok(typed!(Ordinary, handle, it => it.clear_prepare())??),
    })
}
