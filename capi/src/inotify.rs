//! Sources that watch a file or a directory.

use std::ffi::{CString, OsStr, c_char, c_int};
use std::io;
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;

use sdev::event::{FileEvent, FileEvents, Inotify, Source};

use crate::abi::{Errno, LentFd, Out, Text, Userdata};
use crate::event_loop::LoopPtr;
use crate::wrapper::{Owner, SourcePtr, add_source};

type Handler = extern "C" fn(SourcePtr, *const RawEvent, Userdata) -> c_int;

const NAME_MAX: usize = 255;

/// A `struct inotify_event` and the name that follows it.
#[repr(C)]
struct RawEvent {
    header: libc::inotify_event,
    name: [u8; NAME_MAX + 1],
}

impl RawEvent {
    fn new(event: &FileEvent) -> Self {
        let mut name = [0; NAME_MAX + 1];
        let mut len = 0;
        if let Some(bytes) = event.name().map(OsStr::as_bytes) {
            name[..bytes.len()].copy_from_slice(bytes);
            // The kernel pads the name and its NUL in the same way.
            len = (bytes.len() + 1).next_multiple_of(size_of::<libc::inotify_event>()) as u32;
        }
        let (wd, mask, cookie) = (event.watch_descriptor(), event.events().bits(), event.cookie());
        Self { header: libc::inotify_event { wd, mask, cookie, len }, name }
    }
}

fn callback(
    owner: Owner,
    handler: Option<Handler>,
) -> impl FnMut(&Source<Inotify>, &FileEvent) -> io::Result<()> {
    move |source, event| {
        owner.call(source, handler, |handler, source, userdata| {
            handler(source, &RawEvent::new(event), userdata)
        })
    }
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_add_inotify(
    event: LoopPtr,
    ret: Out<SourcePtr>,
    path: Text,
    mask: u32,
    handler: Option<Handler>,
    userdata: Userdata,
) -> c_int {
    event.change(|event_loop| {
        let path = path.get().ok_or(Errno::INVAL)?;
        let (file, events) = (OsStr::from_bytes(path.to_bytes()), FileEvents::from_bits(mask));
        let add = |owner| event_loop.add_inotify(file, events, callback(owner, handler));
        add_source(ret, userdata, add, |wrapper, _| _ = wrapper.describe(Some(path.to_owned())))
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_add_inotify_fd(
    event: LoopPtr,
    ret: Out<SourcePtr>,
    fd: RawFd,
    mask: u32,
    handler: Option<Handler>,
    userdata: Userdata,
) -> c_int {
    event.change(|event_loop| {
        let (lent, events) = (LentFd::new(fd)?, FileEvents::from_bits(mask));
        let add = |owner| event_loop.add_inotify_fd(lent, events, callback(owner, handler));
        add_source(ret, userdata, add, |_, _| ())
    })
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_inotify_mask(source: SourcePtr, ret: Out<u32>) -> c_int {
    source.read(ret, |it: &Source<Inotify>| it.events().bits())
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_get_inotify_path(
    source: SourcePtr,
    ret: Out<*const c_char>,
) -> c_int {
    source.of::<Inotify, _>(|wrapper, it| {
        ret.require()?;
        let path = || CString::new(it.path().as_os_str().as_bytes()).unwrap_or_default();
        ret.put(wrapper.inotify_path.get_or_init(path).as_ptr());
        Ok(())
    })
}
