//! The handle to a source, and what can be done with a source of any kind.

use std::cell::{Cell, RefCell};
use std::io;
use std::panic::Location;
use std::rc::{Rc, Weak};

use rustix::io::Errno;

use super::event_loop::Loop;
use super::header::{Callback, Class, Header, Mode};
use super::node::{AnyNode, Behaviour, Node};
use super::priority::Priority;
use super::progress::State;
use super::reactor::Reactor;

/// A kind of source. This trait is sealed.
#[expect(private_bounds, reason = "that is the seal")]
pub trait Kind: Behaviour {}

impl<K: Behaviour> Kind for K {}

/// The kinds that run before the loop exits: all but [`Exit`](super::Exit).
pub trait Ordinary: Kind {}

/// The kinds that can have a [`RateLimit`](super::RateLimit).
pub trait Limitable: Ordinary {}

/// A reference to an event source of kind `K`. Clones refer to the same source.
///
/// Dropping the last one removes the source from its loop at once, unless it
/// [floats](Self::detach). A source that does not float keeps its loop alive.
///
/// ```
/// use sdev::Priority;
/// use sdev::event::{Loop, Mode};
///
/// let event_loop = Loop::new()?;
/// let source = event_loop.add_defer(|_| Ok(()))?;
/// source.set_priority(Priority::IDLE)?;
/// source.set_description(Some("tidy up"));
/// event_loop.run(None)?;
/// assert_eq!(source.mode(), Mode::Off);
/// # std::io::Result::Ok(())
/// ```
#[doc(alias = "sd_event_source")]
#[must_use = "dropping a source removes it; call `detach` to leave it with the loop"]
pub struct Source<K: Kind> {
    node: Rc<Node<K>>,
    /// Whether it counts in `Header::handles`. The one lent to a callback does not, or dropping the
    /// last other reference in that callback would not remove the source at once.
    counted: bool,
}

/// A reference to a source that does not keep it alive. With it, callbacks can reach each other's
/// sources without a cycle, and a floating source can be found again.
///
/// ```
/// let event_loop = sdev::event::Loop::new()?;
/// let source = event_loop.add_defer(|_| Ok(()))?;
/// let weak = source.downgrade();
/// source.detach();
/// assert!(weak.upgrade().is_some());
/// drop(event_loop);
/// assert!(weak.upgrade().is_none());
/// # std::io::Result::Ok(())
/// ```
pub struct WeakSource<K: Kind>(Weak<Node<K>>);

impl<K: Kind> WeakSource<K> {
    /// The source, unless it has been freed.
    #[inline]
    pub fn upgrade(&self) -> Option<Source<K>> {
        self.0.upgrade().map(Source::counted)
    }
}

impl<K: Kind> Clone for WeakSource<K> {
    fn clone(&self) -> Self {
        Self(Weak::clone(&self.0))
    }
}

impl Loop {
    /// Adds a source. If that fails, nothing of it is left.
    #[track_caller]
    pub(super) fn add<K: Kind>(
        &self,
        kind: K,
        class: Class,
        mode: Mode,
        callback: impl FnMut(&Source<K>) -> io::Result<()> + 'static,
    ) -> io::Result<Source<K>> {
        let reactor = &self.0;
        reactor.check_open()?;
        let location = Location::caller();
        let (slot, serial) = (reactor.sources.vacant_slot(), reactor.scheduler.next_stamp());
        let node = Rc::new_cyclic(|node| {
            let callback = Box::new(bind(Weak::clone(node), callback));
            Node {
                header: Header::new(slot, serial, class, mode, location, callback),
                reactor: Rc::downgrade(reactor),
                strong_reactor: Cell::new(Some(Rc::clone(reactor))),
                kind,
            }
        });
        let source = Source { node, counted: true };
        reactor.attach(source.node.clone())?;
        Ok(source)
    }
}

/// Makes a callback that takes no arguments, so that the loop can call it without knowing its kind.
fn bind<K: Kind>(
    node: Weak<Node<K>>,
    mut callback: impl FnMut(&Source<K>) -> io::Result<()> + 'static,
) -> impl FnMut() -> io::Result<()> + 'static {
    move || node.upgrade().map_or(Ok(()), |node| callback(&Source { node, counted: false }))
}

impl<K: Kind> Source<K> {
    pub(super) fn header(&self) -> &Header {
        &self.node.header
    }

    pub(super) fn kind(&self) -> &K {
        &self.node.kind
    }

    pub(super) fn node(&self) -> &AnyNode {
        &*self.node
    }

    pub(super) fn bind(
        &self,
        callback: impl FnMut(&Self) -> io::Result<()> + 'static,
    ) -> Rc<RefCell<Callback>> {
        Rc::new(RefCell::new(bind(Rc::downgrade(&self.node), callback)))
    }

    /// The loop, if it belongs to this process.
    #[inline]
    pub(super) fn reactor(&self) -> io::Result<Rc<Reactor>> {
        let Loop(reactor) = self.event_loop()?;
        reactor.check_process()?;
        Ok(reactor)
    }

    /// The loop, if it belongs to this process and has not finished.
    #[inline]
    pub(super) fn open_reactor(&self) -> io::Result<Rc<Reactor>> {
        let Loop(reactor) = self.event_loop()?;
        reactor.check_open()?;
        Ok(reactor)
    }

    /// The source's loop.
    ///
    /// # Errors
    ///
    /// `ESTALE` if the source has left it: it floated and outlived the loop, or its last
    /// reference was dropped in its own callback.
    #[doc(alias = "sd_event_source_get_event")]
    #[inline]
    pub fn event_loop(&self) -> io::Result<Loop> {
        let reactor = self.node.reactor.upgrade().filter(|_| self.header().attached.get());
        reactor.map(Loop).ok_or_else(|| Errno::STALE.into())
    }

    /// Whether the source runs its callback.
    #[doc(alias = "sd_event_source_get_enabled")]
    pub fn mode(&self) -> Mode {
        self.header().mode.get()
    }

    /// Turns the source on or off. Turning it off discards an event that is pending.
    ///
    /// # Errors
    ///
    /// Turning on fails if the kernel refuses to watch it, as with `EEXIST` when another source
    /// has taken the descriptor. The mode then stays.
    #[doc(alias = "sd_event_source_set_enabled")]
    pub fn set_mode(&self, mode: Mode) -> io::Result<()> {
        let reactor = self.reactor()?;
        match (reactor.progress.state(), mode) {
            (State::Finished, Mode::Off) => Ok(()),
            (State::Finished, _) => Err(Errno::STALE.into()),
            _ => reactor.set_mode(self.node(), mode),
        }
    }

    /// The priority, [`Priority::NORMAL`] at first.
    #[doc(alias = "sd_event_source_get_priority")]
    pub fn priority(&self) -> Priority {
        self.header().priority.get()
    }

    /// Changes the priority. A pending source stays ahead of new equals that became pending later.
    ///
    /// # Errors
    ///
    /// `EOPNOTSUPP` for an inotify source once the loop has run. Signal and inotify sources may
    /// need a new descriptor, and so fail with `EMFILE`.
    #[doc(alias = "sd_event_source_set_priority")]
    pub fn set_priority(&self, priority: Priority) -> io::Result<()> {
        self.open_reactor()?.set_priority(self.node(), priority)
    }

    /// The name by which logs and dumps know the source.
    #[doc(alias = "sd_event_source_get_description")]
    pub fn description(&self) -> Option<String> {
        self.header().description()
    }

    /// Sets or clears the description.
    #[doc(alias = "sd_event_source_set_description")]
    pub fn set_description(&self, description: Option<&str>) {
        *self.header().extras().description.borrow_mut() = description.map(str::to_owned);
    }

    /// Whether the loop owns the source.
    #[doc(alias = "sd_event_source_get_floating")]
    pub fn is_floating(&self) -> bool {
        self.header().floating.get()
    }

    /// Makes the source float or stop floating. A floating source lives as long as its loop, and
    /// does not keep the loop alive.
    ///
    /// # Errors
    ///
    /// `ESTALE` if the source has left its loop.
    #[doc(alias = "sd_event_source_set_floating")]
    pub fn set_floating(&self, floating: bool) -> io::Result<()> {
        let header = self.header();
        if floating != header.floating.get() {
            let Loop(reactor) = self.event_loop()?;
            header.floating.set(floating);
            self.node.strong_reactor.set((!floating).then(|| Rc::clone(&reactor)));
            self.leave_if_unreferenced();
        }
        Ok(())
    }

    /// Makes the source float, and gives up this reference.
    pub fn detach(self) {
        // A source that has left its loop has nothing to float on.
        let _ = self.set_floating(true);
    }

    /// For the C library: keeps the source's warnings off standard error. A logger still gets them.
    #[doc(hidden)]
    pub fn __set_quiet(&self) {
        self.header().is_quiet.set(true);
    }

    /// A reference that does not keep the source, or through it the loop, alive.
    pub fn downgrade(&self) -> WeakSource<K> {
        WeakSource(Rc::downgrade(&self.node))
    }

    #[inline]
    fn counted(node: Rc<Node<K>>) -> Self {
        node.header.handles.set(node.header.handles.get() + 1);
        Self { node, counted: true }
    }

    #[inline]
    fn leave_if_unreferenced(&self) {
        let header = self.header();
        if header.handles.get() == 0
            && let Some(reactor) = self.node.strong_reactor.take()
        {
            reactor.detach(self.node());
        }
    }
}

impl<K: Ordinary> Source<K> {
    /// Whether an event waits for the callback.
    #[doc(alias = "sd_event_source_get_pending")]
    pub fn is_pending(&self) -> bool {
        self.header().pending.get()
    }

    /// Whether a failure of the callback makes the loop exit.
    #[doc(alias = "sd_event_source_get_exit_on_failure")]
    pub fn exits_on_failure(&self) -> bool {
        self.header().exit_on_failure.get()
    }

    /// Makes a failure of the callback exit the loop. The exit code is the negated errno, or
    /// `-EIO` for an error that has none.
    #[doc(alias = "sd_event_source_set_exit_on_failure")]
    pub fn set_exit_on_failure(&self, exit: bool) {
        self.header().exit_on_failure.set(exit);
    }

    /// Runs `callback` in every iteration in which the source is on, before the loop waits.
    ///
    /// # Errors
    ///
    /// Only [the common ones](super#errors).
    #[doc(alias = "sd_event_source_set_prepare")]
    pub fn set_prepare(
        &self,
        callback: impl FnMut(&Self) -> io::Result<()> + 'static,
    ) -> io::Result<()> {
        self.replace_prepare(Some(self.bind(callback)))
    }

    /// Removes the prepare callback.
    ///
    /// # Errors
    ///
    /// Only [the common ones](super#errors).
    pub fn clear_prepare(&self) -> io::Result<()> {
        self.replace_prepare(None)
    }

    fn replace_prepare(&self, mut callback: Option<Rc<RefCell<Callback>>>) -> io::Result<()> {
        let prepare = &self.header().extras().prepare;
        let reactor = self.open_reactor()?;
        reactor.scheduler.change(self.header(), || callback = prepare.replace(callback.take()));
        Ok(())
    }
}

impl<K: Kind> Clone for Source<K> {
    fn clone(&self) -> Self {
        Self::counted(Rc::clone(&self.node))
    }
}

impl<K: Kind> Drop for Source<K> {
    #[inline]
    fn drop(&mut self) {
        if self.counted {
            let handles = &self.header().handles;
            handles.set(handles.get() - 1);
            self.leave_if_unreferenced();
        }
    }
}

impl<K: Kind> PartialEq for Source<K> {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.node, &other.node)
    }
}

impl<K: Kind> Eq for Source<K> {}
