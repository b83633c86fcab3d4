//! What the loop knows of every source, whatever its kind.

use std::cell::{Cell, OnceCell, Ref, RefCell};
use std::io;
use std::panic::Location;
use std::rc::Rc;

use super::limiter::Limiter;
use super::poller::{SourceId, Token};
use super::priority::Priority;

pub(super) type Callback = dyn FnMut() -> io::Result<()>;

/// Whether a source runs its callback.
///
/// ```
/// use sdev::event::{Loop, Mode};
///
/// let event_loop = Loop::new()?;
/// let source = event_loop.add_defer(|_| Ok(()))?;
/// source.set_mode(Mode::On)?;
/// event_loop.run(None)?;
/// assert_eq!(source.mode(), Mode::On);
/// # std::io::Result::Ok(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mode {
    /// Never.
    Off,
    /// For every event.
    On,
    /// For the next event. The source is off by the time its callback runs.
    Oneshot,
}

/// How the loop queues a source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// Pending from an event until its callback.
    Event,
    /// Always pending, so it runs whenever it is on.
    Defer,
    /// Pending after any other callback.
    Post,
    /// Runs when the loop exits.
    Exit,
    /// A run queue of the executor.
    Tasks,
    /// The run queue of sdev's own tasks. It goes first once it is pending, but the loop does not
    /// poll the kernel more often on its account.
    Internal,
    /// Never queued: served as soon as the kernel reports it, so that nothing can starve it.
    Eager,
}

/// `attached`, `mode`, `priority`, `pending` and `limited` decide which queues hold the source, so
/// they change only through `Scheduler`.
pub(crate) struct Header {
    pub(super) id: SourceId,
    /// The stamp of its creation, which no other source has. `id` has only room for a part of it.
    pub(super) serial: u64,
    pub(super) class: Class,
    pub(super) attached: Cell<bool>,
    pub(super) mode: Cell<Mode>,
    pub(super) pending: Cell<bool>,
    pub(super) limited: Cell<bool>,
    pub(super) priority: Cell<Priority>,
    /// When it became pending or, if it is not pending, last ran. See `Scheduler::next_stamp`.
    pub(super) stamp: Cell<u64>,
    pub(super) exit_on_failure: Cell<bool>,
    /// Its failures go to a logger only, never to standard error. So it is with C's sources.
    pub(super) is_quiet: Cell<bool>,
    /// How many `Source` values refer to it.
    pub(super) handles: Cell<usize>,
    pub(super) floating: Cell<bool>,
    pub(super) location: &'static Location<'static>,
    pub(super) extras: OnceCell<Box<Extras>>,
    /// Borrowed only to be called, and a loop never runs inside itself.
    pub(super) callback: RefCell<Box<Callback>>,
}

/// What most sources do without.
#[derive(Default)]
pub(super) struct Extras {
    pub(super) description: RefCell<Option<String>>,
    pub(super) prepare: RefCell<Option<Rc<RefCell<Callback>>>>,
    /// The iteration of the last call of `prepare`.
    pub(super) prepared: Cell<u64>,
    pub(super) limiter: Limiter,
    pub(super) on_limit_expiry: RefCell<Option<Rc<RefCell<Callback>>>>,
}

/// Finds a source's header by its slot, for the parts that need not know of kinds.
pub(super) trait Headers {
    fn header(&self, slot: u32) -> Ref<'_, Header>;
}

impl Header {
    pub(super) fn new(
        slot: u32,
        serial: u64,
        class: Class,
        mode: Mode,
        location: &'static Location<'static>,
        callback: Box<Callback>,
    ) -> Self {
        Self {
            id: SourceId::new(slot, serial),
            serial,
            class,
            attached: Cell::new(true),
            mode: Cell::new(mode),
            pending: Cell::new(class == Class::Defer),
            limited: Cell::new(false),
            priority: Cell::default(),
            stamp: Cell::new(serial),
            exit_on_failure: Cell::new(false),
            is_quiet: Cell::new(false),
            handles: Cell::new(1),
            floating: Cell::new(false),
            location,
            extras: OnceCell::new(),
            callback: RefCell::new(callback),
        }
    }

    #[inline]
    pub(super) fn is_enabled(&self) -> bool {
        self.attached.get() && self.mode.get() != Mode::Off
    }

    /// Enabled, and not held back by its rate limit.
    #[inline]
    pub(super) fn is_active(&self) -> bool {
        self.is_enabled() && !self.limited.get()
    }

    /// How urgent the work can be that an event of this source brings. An eager source may wake a
    /// task of any priority.
    pub(super) fn urgency(&self) -> Priority {
        if self.class == Class::Eager { Priority::FIRST } else { self.priority.get() }
    }

    pub(super) fn token(&self) -> Token {
        Token::Source(self.id)
    }

    pub(super) fn extras(&self) -> &Extras {
        self.extras.get_or_init(Box::default)
    }

    pub(super) fn description(&self) -> Option<String> {
        self.extras.get()?.description.borrow().clone()
    }
}
