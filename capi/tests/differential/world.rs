//! One loop of one library, with its sources: turns an [`Op`] into C calls.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::ptr::{null_mut, without_provenance_mut};

use crate::kernel::Kernel;
use crate::library::{Library, Ptr};
use crate::session::{called, destroyed};
use crate::trace::{Callback, Change, INITIAL, Id, Kind, Op, Snapshot, SourceState};

/// Between the priorities of other sources, and equal to none.
const CROWD_PRIORITY: i64 = 53;

#[derive(Clone, Copy)]
pub struct Source {
    /// Null once the test may no longer use it.
    pub pointer: Ptr,
    pub kind: Kind,
    /// The test has a reference. Without one, a source lives on if it floats.
    pub held: bool,
    pub has_expiry: bool,
}

/// Callbacks come back into this, so no borrow is held across a call that may run one.
pub struct World {
    pub library: Library,
    pub event: Cell<Ptr>,
    running_freely: Cell<bool>,
    pub kernel: RefCell<Kernel>,
    pub sources: RefCell<Vec<Source>>,
}

impl World {
    pub fn new(library: Library, kernel: Kernel) -> Self {
        let mut event = null_mut();
        assert_eq!(c!(library.new(&mut event)), 0);
        Self {
            library,
            event: Cell::new(event),
            running_freely: Cell::new(false),
            kernel: RefCell::new(kernel),
            sources: RefCell::default(),
        }
    }

    pub fn source(&self, id: Id) -> Source {
        self.sources.borrow()[id]
    }

    /// Gives the return values and what was stored through pointers.
    pub fn perform(&self, op: Op) -> Vec<i64> {
        let (library, event) = (&self.library, self.event.get());
        let result = match op {
            Op::Add(kind) => self.add(kind),
            Op::Change(id, change) => return self.change(id, change),
            Op::Cause(cause) => {
                self.kernel.borrow_mut().cause(cause);
                0
            }
            Op::Prepare => c!(library.prepare(event)),
            Op::Wait => c!(library.wait(event, 0)),
            Op::Dispatch => c!(library.dispatch(event)),
            Op::Run => c!(library.run(event, 0)),
            Op::Loop => {
                self.running_freely
                    .set(self.running_freely.get() || c!(library.get_state(event)) == INITIAL);
                c!(library.r#loop(event))
            }
            Op::Exit(code) => c!(library.exit(event, code)),
            Op::Now(clock) => c!(library.now(event, clock, &mut 0)),
            Op::Close => {
                self.close();
                0
            }
        };
        vec![result.into()]
    }

    pub fn close(&self) {
        let library = &self.library;
        for source in self.sources.take() {
            if source.held {
                c!(library.source_unref(source.pointer));
            }
        }
        c!(library.unref(self.event.replace(null_mut())));
    }

    fn add(&self, kind: Kind) -> c_int {
        let (library, event, mut kernel) =
            (&self.library, self.event.get(), self.kernel.borrow_mut());
        let id = without_provenance_mut(self.sources.borrow().len());
        let mut pointer = null_mut();
        let out = &raw mut pointer;
        let result = match kind {
            Kind::Io { socket, events } => {
                c!(library.add_io(event, out, kernel.socket(socket), events, Some(on_io), id))
            }
            Kind::Time { clock, at, accuracy } => {
                c!(library.add_time(event, out, clock, at, accuracy, Some(on_time), id))
            }
            Kind::Signal(signal) => c!(library.add_signal(event, out, signal, Some(on_signal), id)),
            Kind::Child { child, options } => {
                let pid = kernel.children[child];
                c!(library.add_child(event, out, pid, options, Some(on_child), id))
            }
            Kind::Inotify { file } => {
                let (path, mask) = (kernel.path(file), libc::IN_MODIFY);
                c!(library.add_inotify(event, out, path.as_ptr(), mask, Some(on_inotify), id))
            }
            Kind::Crowd => {
                for fd in kernel.crowd() {
                    c!(library.add_io(event, out, fd, libc::EPOLLOUT as u32, Some(on_io), id));
                    c!(library.source_set_priority(pointer, CROWD_PRIORITY));
                    c!(library.source_set_floating(pointer, 1));
                    c!(library.source_unref(pointer));
                }
                self.sources.borrow_mut().push(Source {
                    pointer,
                    kind,
                    held: false,
                    has_expiry: false,
                });
                return 0;
            }
            Kind::Defer => c!(library.add_defer(event, out, Some(on_plain), id)),
            Kind::Post => c!(library.add_post(event, out, Some(on_plain), id)),
            Kind::Exit => c!(library.add_exit(event, out, Some(on_plain), id)),
        };
        if result >= 0 {
            c!(library.source_set_destroy_callback(pointer, on_destroy));
            self.sources.borrow_mut().push(Source { pointer, kind, held: true, has_expiry: false });
        }
        result
    }

    fn change(&self, id: Id, change: Change) -> Vec<i64> {
        let (library, source) = (&self.library, self.source(id).pointer);
        let result = match change {
            Change::Enabled(mode) => c!(library.source_set_enabled(source, mode)),
            Change::Priority(priority) => c!(library.source_set_priority(source, priority)),
            Change::IoEvents(events) => c!(library.source_set_io_events(source, events)),
            Change::IoSocket(socket) => {
                c!(library.source_set_io_fd(source, self.kernel.borrow().socket(socket)))
            }
            Change::Time(at) => c!(library.source_set_time(source, at)),
            Change::TimeRelative { by, then } => return self.set_time_relative(source, by, then),
            Change::Accuracy(accuracy) => c!(library.source_set_time_accuracy(source, accuracy)),
            Change::Prepare(on) => c!(library.source_set_prepare(source, on.then_some(on_prepare))),
            Change::RateLimit { interval, burst } => {
                c!(library.source_set_ratelimit(source, interval, burst))
            }
            Change::ExpiryCallback(on) => {
                self.sources.borrow_mut()[id].has_expiry = on;
                c!(library.source_set_ratelimit_expire_callback(source, on.then_some(on_expiry)))
            }
            Change::ExitOnFailure(on) => c!(library.source_set_exit_on_failure(source, on.into())),
            Change::Floating(on) => c!(library.source_set_floating(source, on.into())),
            Change::Inspect => return self.inspect(source),
            Change::Unref => self.release(id, library.source_unref),
            Change::DisableUnref => self.release(id, library.source_disable_unref),
        };
        match (result, change, &mut self.sources.borrow_mut()[id].kind) {
            (0, Change::IoSocket(new), Kind::Io { socket, .. }) => *socket = new,
            (0, Change::IoEvents(new), Kind::Io { events, .. }) => *events = new,
            _ => {}
        }
        vec![result.into()]
    }

    fn release(&self, id: Id, unref: unsafe extern "C" fn(Ptr) -> Ptr) -> c_int {
        let (library, source) = (&self.library, self.source(id).pointer);
        self.sources.borrow_mut()[id].held = false;
        if c!(library.source_get_floating(source)) == 0 {
            self.sources.borrow_mut()[id].pointer = null_mut();
        }
        c!(unref(source)).is_null().into()
    }

    fn set_time_relative(&self, source: Ptr, by: u64, then: u64) -> Vec<i64> {
        let library = &self.library;
        let (mut clock, mut now, mut at) = (0, 0, 0);
        let result = c!(library.source_set_time_relative(source, by));
        c!(library.source_get_time_clock(source, &mut clock));
        c!(library.source_get_time(source, &mut at));
        let cached = c!(library.now(self.event.get(), clock, &mut now)) == 0;
        let distance = match at {
            u64::MAX => -1,
            _ if cached && result == 0 => at.wrapping_sub(now) as i64,
            _ => 0,
        };
        vec![result.into(), distance, c!(library.source_set_time(source, then)).into()]
    }

    fn inspect(&self, source: Ptr) -> Vec<i64> {
        let library = &self.library;
        let (mut events, mut at, mut accuracy, mut clock) = (0, 0, 0, 0);
        let (mut interval, mut burst, mut mask) = (0, 0, 0);
        let results = [
            c!(library.source_get_floating(source)),
            c!(library.source_get_exit_on_failure(source)),
            c!(library.source_get_ratelimit(source, &mut interval, &mut burst)),
            c!(library.source_get_io_events(source, &mut events)),
            c!(library.source_get_time(source, &mut at)),
            c!(library.source_get_time_accuracy(source, &mut accuracy)),
            c!(library.source_get_time_clock(source, &mut clock)),
            c!(library.source_get_signal(source)),
            c!(library.source_get_inotify_mask(source, &mut mask)),
            clock,
        ];
        let stored = [interval, burst.into(), events.into(), at, accuracy, mask.into()];
        let stored = stored.map(|value| value as i64);
        results.map(i64::from).into_iter().chain(stored).collect()
    }

    pub fn snapshot(&self) -> Snapshot {
        let (library, event) = (&self.library, self.event.get());
        if event.is_null() {
            return Snapshot::default();
        }
        let (mut iteration, mut code) = (0, 0);
        c!(library.get_iteration(event, &mut iteration));
        let exiting = c!(library.get_exit_code(event, &mut code)) == 0;
        let sources = self.sources.borrow();
        let live = sources.iter().enumerate().filter(|(_, source)| !source.pointer.is_null());
        Snapshot {
            running_freely: self.running_freely.get(),
            state: c!(library.get_state(event)),
            iteration,
            exit_code: exiting.then_some(code),
            sources: live.map(|(id, source)| self.state_of(id, source.pointer)).collect(),
        }
    }

    fn state_of(&self, id: Id, source: Ptr) -> SourceState {
        let library = &self.library;
        let (mut enabled, mut priority, mut revents) = (0, 0, 0);
        c!(library.source_get_enabled(source, &mut enabled));
        c!(library.source_get_priority(source, &mut priority));
        c!(library.source_get_io_revents(source, &mut revents));
        SourceState {
            id,
            enabled,
            priority,
            pending: c!(library.source_get_pending(source)),
            limited: c!(library.source_is_ratelimited(source)) == 1,
            revents,
        }
    }
}

extern "C" fn on_io(_: Ptr, _: c_int, revents: u32, id: Ptr) -> c_int {
    called(id.addr(), Callback::Handler(revents.into()))
}

extern "C" fn on_time(_: Ptr, at: u64, id: Ptr) -> c_int {
    called(id.addr(), Callback::Handler(at))
}

extern "C" fn on_signal(_: Ptr, info: &libc::signalfd_siginfo, id: Ptr) -> c_int {
    called(id.addr(), Callback::Handler(info.ssi_signo.into()))
}

extern "C" fn on_child(_: Ptr, info: &libc::siginfo_t, id: Ptr) -> c_int {
    let gist = info.si_signo * 10_000 + info.si_code * 100 + c!(libc::siginfo_t::si_status(info));
    called(id.addr(), Callback::Handler(gist as u64))
}

extern "C" fn on_inotify(_: Ptr, event: &libc::inotify_event, id: Ptr) -> c_int {
    called(id.addr(), Callback::Handler(event.mask.into()))
}

extern "C" fn on_plain(_: Ptr, id: Ptr) -> c_int {
    called(id.addr(), Callback::Handler(0))
}

extern "C" fn on_prepare(_: Ptr, id: Ptr) -> c_int {
    called(id.addr(), Callback::Prepare)
}

extern "C" fn on_expiry(_: Ptr, id: Ptr) -> c_int {
    called(id.addr(), Callback::Expiry)
}

extern "C" fn on_destroy(id: Ptr) {
    destroyed(id.addr());
}
