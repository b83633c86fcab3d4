//! Runs one sequence: invents and records it on one library, or replays it on another.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ffi::c_int;
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use crate::generator::Generator;
use crate::kernel::{self, Kernel};
use crate::library::Library;
use crate::profile::Profile;
use crate::ties::Tie;
use crate::trace::{Callback, Entry, Id, Kind, Op, Snapshot};
use crate::world::World;

/// A trace, with the places at which another library may depart from it.
pub struct Script {
    pub trace: Vec<Entry>,
    pub ties: HashMap<usize, Tie>,
}

pub enum Role {
    Record(RefCell<Generator>),
    /// From entry `steer_from` on, each tie is made to fall as it did in the script.
    Replay {
        script: Rc<Script>,
        steer_from: usize,
    },
}

pub struct Outcome {
    /// A replay's trace ends with the first entry that departs from the script.
    pub trace: Vec<Entry>,
    pub departed: bool,
    pub stalled: bool,
}

struct Session {
    world: World,
    role: Role,
    trace: RefCell<Vec<Entry>>,
    departed: Cell<bool>,
    /// The priorities to put back once a tie is settled.
    steered: RefCell<Vec<(Id, i64)>>,
}

static VERBOSE: LazyLock<bool> = LazyLock::new(|| std::env::var_os("SDEV_TRACE").is_some());

thread_local! {
    static SESSION: RefCell<Option<Rc<Session>>> = const { RefCell::new(None) };
}

pub fn run(library: Library, profile: &Profile, role: Role) -> Outcome {
    let session = Rc::new(Session {
        world: World::new(library, Kernel::new(profile.children, profile.inotify)),
        role,
        trace: RefCell::default(),
        departed: Cell::new(false),
        steered: RefCell::default(),
    });
    SESSION.set(Some(session.clone()));
    session.perform_ops(None);
    session.world.close();
    SESSION.set(None);
    let stalled = session.world.kernel.borrow().stalled();
    Outcome {
        trace: session.trace.take(),
        departed: session.departed.get(),
        stalled: stalled && profile.short_windows,
    }
}

fn current() -> Rc<Session> {
    SESSION.with_borrow(|session| session.clone().unwrap())
}

/// The body of every callback.
pub fn called(id: Id, callback: Callback) -> c_int {
    let session = current();
    let now = session.snapshot();
    let shown = match (callback, session.world.source(id).kind) {
        // The events are as old as the last poll of the kernel.
        (Callback::Handler(_), Kind::Io { .. } | Kind::Crowd) if now.running_freely => {
            Callback::Handler(0)
        }
        _ => callback,
    };
    session.log(Entry::Enter(id, shown, now));
    session.perform_ops(Some((id, callback)));
    let result = match (&session.role, session.expected()) {
        (Role::Record(generator), _) => generator.borrow_mut().result(&session.world, id),
        (_, Some(Entry::Leave(result))) => *result,
        _ => {
            // The replay has gone astray, and the loop must still come to an end.
            session.world.perform(Op::Exit(0));
            -libc::ECANCELED
        }
    };
    session.log(Entry::Leave(result));
    result
}

pub fn destroyed(id: Id) {
    current().log(Entry::Destroyed(id));
}

impl Session {
    fn perform_ops(&self, inside: Option<(Id, Callback)>) {
        while let Some(op) = self.next_op(inside) {
            self.log(Entry::Call(op));
            let results = self.world.perform(op);
            let may_sleep = op == Op::Prepare && results == [0];
            self.log(Entry::Returned(results, self.snapshot()));
            if may_sleep {
                self.log_wake_ups();
            }
        }
    }

    fn next_op(&self, inside: Option<(Id, Callback)>) -> Option<Op> {
        match (&self.role, self.expected()) {
            (Role::Record(generator), _) => generator.borrow_mut().next(&self.world, inside),
            (_, Some(Entry::Call(op))) => Some(*op),
            _ => None,
        }
    }

    fn log_wake_ups(&self) {
        let library = &self.world.library;
        let fd = c!(library.get_fd(self.world.event.get()));
        self.log(Entry::Asleep(kernel::armed_timers(fd)));
        // An overdue timerfd takes a moment to fire, so only readability is binding, not its absence.
        let readable = match (&self.role, self.expected()) {
            (Role::Record(_), _) => {
                !self.may_wake_for_nothing() && kernel::readable(fd, Duration::ZERO)
            }
            (_, Some(Entry::Readable(true))) => kernel::readable(fd, Duration::from_secs(10)),
            _ => false,
        };
        self.log(Entry::Readable(readable));
    }

    /// libsystemd can go on listening for SIGCHLD after the last source that needs it is off.
    fn may_wake_for_nothing(&self) -> bool {
        let sources = self.world.sources.borrow();
        sources
            .iter()
            .any(|it| matches!(it.kind, Kind::Child { options, .. } if options != libc::WEXITED))
    }

    fn expected(&self) -> Option<&Entry> {
        match &self.role {
            Role::Replay { script, .. } if !self.departed.get() => {
                script.trace.get(self.trace.borrow().len())
            }
            _ => None,
        }
    }

    fn snapshot(&self) -> Snapshot {
        for (id, priority) in self.steered.take() {
            self.set_priority(id, priority);
        }
        self.world.snapshot()
    }

    fn log(&self, entry: Entry) {
        if self.departed.get() {
            return;
        }
        if *VERBOSE {
            crate::support::report(&format!("{entry:?}"));
        }
        let Role::Replay { script, steer_from } = &self.role else {
            return self.trace.borrow_mut().push(entry);
        };
        self.departed.set(self.expected() != Some(&entry));
        self.trace.borrow_mut().push(entry);
        let next = self.trace.borrow().len();
        if let Some(tie) = script.ties.get(&next).filter(|_| next >= *steer_from)
            && !self.departed.get()
        {
            self.steer(tie);
        }
    }

    /// Settles a tie by a change of priority too small to pass any other source.
    fn steer(&self, tie: &Tie) {
        let library = &self.world.library;
        // The priority of these two kinds also decides which descriptor they read.
        let movable = |&id: &Id| {
            !matches!(self.world.source(id).kind, Kind::Signal(_) | Kind::Inotify { .. })
        };
        let (ids, by) = match movable(&tie.chosen) {
            true => (vec![tie.chosen], -1),
            false => (tie.rivals.iter().copied().filter(movable).collect(), 1),
        };
        for id in ids {
            let (source, mut priority) = (self.world.source(id).pointer, 0);
            c!(library.source_get_priority(source, &mut priority));
            self.steered.borrow_mut().push((id, priority));
            self.set_priority(id, priority + by);
        }
    }

    fn set_priority(&self, id: Id, priority: i64) {
        let (library, source) = (&self.world.library, self.world.source(id).pointer);
        c!(library.source_set_priority(source, priority));
    }
}
