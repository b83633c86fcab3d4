//! What an `sd_event_source *` points to.
//!
//! 1. A wrapper belongs to its Rust source's callback, and so is freed exactly when that source is.
//! 2. While C has references, the wrapper holds one handle for all of them. That is a cycle, which the
//!    last unref breaks. With none, the source lives on only if it floats or is running.
//! 3. Whoever works on a wrapper holds a handle of their own or borrows the wrapper's, so it cannot be
//!    freed under them.

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::{CString, c_int};
use std::io;
use std::os::fd::RawFd;
use std::ptr::{self, NonNull};

use sdev::event::{Kind, Loop, Mode, Source};

use crate::abi::{Errno, Out, Result, Success, Userdata, guard, outcome, status};
use crate::handle::{Handle, Variant, WeakHandle, typed};

pub(crate) type Handler = extern "C" fn(SourcePtr, Userdata) -> c_int;
pub(crate) type Destroy = extern "C" fn(Userdata);

pub(crate) struct Wrapper {
    weak: OnceCell<WeakHandle>,
    strong: RefCell<Option<Handle>>,
    references: Cell<usize>,
    pub(crate) userdata: Cell<Userdata>,
    pub(crate) destroy: Cell<Option<Destroy>>,
    /// The descriptor or pidfd as C knows it, or -1.
    pub(crate) fd: Cell<RawFd>,
    pub(crate) owns_fd: Cell<bool>,
    /// C gets a pointer into this, and it need not be UTF-8.
    pub(crate) description: RefCell<Option<CString>>,
    pub(crate) inotify_path: OnceCell<CString>,
}

impl Wrapper {
    /// Takes `fd` in place of the present descriptor, which is closed if it is owned.
    pub(crate) fn replace_fd(&self, fd: RawFd) {
        let old = self.fd.replace(fd);
        if self.owns_fd.get() && old >= 0 {
            // SAFETY: the program has handed the descriptor over, and nothing watches it any more.
            unsafe { libc::close(old) };
        }
    }

    /// Tells whether that is a change. If not, a pointer to the old text stays valid.
    pub(crate) fn describe(&self, text: Option<CString>) -> bool {
        let changed = *self.description.borrow() != text;
        if changed {
            self.description.replace(text);
        }
        changed
    }

    #[inline]
    fn handle(&self) -> Result<Handle> {
        self.weak.get().and_then(WeakHandle::upgrade).ok_or(Errno::STALE)
    }
}

impl Drop for Wrapper {
    fn drop(&mut self) {
        self.replace_fd(-1);
        if let Some(destroy) = self.destroy.get() {
            destroy(self.userdata.get());
        }
    }
}

/// Owns a wrapper. Not a `Box`, which may not have other pointers to its contents.
pub(crate) struct Owner(NonNull<Wrapper>);

impl Owner {
    #[inline]
    pub(crate) fn wrapper(&self) -> &Wrapper {
        // SAFETY: this owns it.
        unsafe { self.0.as_ref() }
    }

    /// Calls a C handler with the source and its userdata. Without a handler, asks the loop to exit.
    #[inline]
    pub(crate) fn call<K: Kind, H>(
        &self,
        source: &Source<K>,
        handler: Option<H>,
        call: impl FnOnce(H, SourcePtr, Userdata) -> c_int,
    ) -> io::Result<()> {
        let pointer = SourcePtr(self.0.as_ptr());
        let userdata = self.wrapper().userdata.get();
        match handler {
            Some(handler) => outcome(call(handler, pointer, userdata)),
            None => source.event_loop()?.exit(userdata.addr() as c_int),
        }
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        // SAFETY: it came from a `Box`, and has no other owner.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

/// Makes a source by `add`, which moves the owner into its callback. `init` completes the wrapper.
pub(crate) fn add_source<K: Variant>(
    ret: Out<SourcePtr>,
    userdata: Userdata,
    add: impl FnOnce(Owner) -> io::Result<Source<K>>,
    init: impl FnOnce(&Wrapper, &Source<K>),
) -> Result<()> {
    let pointer = NonNull::from(Box::leak(Box::new(Wrapper {
        weak: OnceCell::new(),
        strong: RefCell::new(None),
        references: Cell::new(0),
        userdata: Cell::new(userdata),
        destroy: Cell::new(None),
        fd: Cell::new(-1),
        owns_fd: Cell::new(false),
        description: RefCell::new(None),
        inotify_path: OnceCell::new(),
    })));
    let source = add(Owner(pointer))?;
    source.__set_quiet();
    source.set_floating(ret.is_null())?;
    // SAFETY: `source` keeps it alive.
    let wrapper = unsafe { pointer.as_ref() };
    init(wrapper, &source);
    let handle = K::erase(source);
    wrapper.weak.get_or_init(|| handle.downgrade());
    if !ret.is_null() {
        wrapper.references.set(1);
        wrapper.strong.replace(Some(handle));
        ret.put(SourcePtr(pointer.as_ptr()));
    }
    Ok(())
}

/// `ECHILD` in a forked child.
#[inline]
fn check_process(event_loop: io::Result<Loop>) -> Result<()> {
    if event_loop.is_ok_and(|it| it.is_inherited()) { Err(Errno::CHILD) } else { Ok(()) }
}

/// Null, or points to a live wrapper.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct SourcePtr(*const Wrapper);

impl SourcePtr {
    pub(crate) const NULL: Self = Self(ptr::null());

    pub(crate) fn is_null(self) -> bool {
        self.0.is_null()
    }

    /// The result must not be used once a handle has been dropped.
    #[inline]
    fn wrapper(&self) -> Result<&Wrapper> {
        // SAFETY: the type's invariant.
        unsafe { self.0.as_ref() }.ok_or(Errno::INVAL)
    }

    /// Works on a source of any kind, also in a forked child.
    #[inline]
    pub(crate) fn open<T>(self, body: impl FnOnce(&Wrapper, &Handle) -> Result<T>) -> Result<T> {
        guard(|| {
            let wrapper = self.wrapper()?;
            body(wrapper, &wrapper.handle()?)
        })
    }

    /// Works on a source of any kind.
    #[inline]
    pub(crate) fn get<T>(self, body: impl FnOnce(&Wrapper, &Handle) -> Result<T>) -> Result<T> {
        self.open(|wrapper, handle| {
            check_process(typed!(Kind, handle, source => source.event_loop())?)?;
            body(wrapper, handle)
        })
    }

    /// The body of a function for sources of any kind.
    #[inline]
    pub(crate) fn any<T: Success>(
        self,
        body: impl FnOnce(&Wrapper, &Handle) -> Result<T>,
    ) -> c_int {
        status(|| self.get(body))
    }

    /// The body of a function for sources of kind `K`, where the Rust call checks for a fork. It
    /// must not call back into C.
    #[inline]
    pub(crate) fn change<K: Variant, T: Success>(
        self,
        body: impl FnOnce(&Wrapper, &Source<K>) -> Result<T>,
    ) -> c_int {
        status(|| {
            let wrapper = self.wrapper()?;
            let body = |handle: &Handle| body(wrapper, K::select(handle).ok_or(Errno::DOM)?);
            // A new handle would touch the reference counts, which lie in another cache line.
            if let Some(handle) = &*wrapper.strong.borrow() {
                return body(handle);
            }
            body(&wrapper.handle()?)
        })
    }

    /// The body of a function for sources of kind `K`.
    #[inline]
    pub(crate) fn of<K: Variant, T: Success>(
        self,
        body: impl FnOnce(&Wrapper, &Source<K>) -> Result<T>,
    ) -> c_int {
        self.change(|wrapper, source| {
            check_process(source.event_loop())?;
            body(wrapper, source)
        })
    }

    /// The body of a getter for sources of kind `K`.
    pub(crate) fn read<K: Variant, T>(
        self,
        ret: Out<T>,
        get: impl FnOnce(&Source<K>) -> T,
    ) -> c_int {
        self.of(|_, source| ret.require().map(|()| ret.put(get(source))))
    }

    /// A prepare or expiry callback of this source.
    pub(crate) fn bind<K: Kind>(
        self,
        handler: Handler,
    ) -> impl FnMut(&Source<K>) -> io::Result<()> + use<K> {
        move |_| {
            self.wrapper().map_or(Ok(()), |wrapper| outcome(handler(self, wrapper.userdata.get())))
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_ref(source: SourcePtr) -> SourcePtr {
    _ = source.open(|wrapper, _| {
        wrapper.references.set(wrapper.references.get() + 1);
        wrapper.strong.replace(Some(wrapper.handle()?));
        Ok(())
    });
    source
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_unref(source: SourcePtr) -> SourcePtr {
    _ = source.open(|wrapper, _| {
        release(wrapper);
        Ok(())
    });
    SourcePtr::NULL
}

#[unsafe(no_mangle)]
extern "C" fn sd_event_source_disable_unref(source: SourcePtr) -> SourcePtr {
    _ = source.open(|wrapper, handle| {
        release(wrapper);
        Ok(typed!(Kind, handle, source => source.set_mode(Mode::Off))??)
    });
    SourcePtr::NULL
}

fn release(wrapper: &Wrapper) {
    wrapper.references.set(wrapper.references.get().saturating_sub(1));
    if wrapper.references.get() == 0 {
        wrapper.strong.take();
    }
}
