//! Shortages of memory, processor time or disk bandwidth, as a stream.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_core::{FusedStream, Stream};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;

use crate::error::Doing;
use crate::event::Events;
use crate::event::kind::pressure::Subscription;
pub use crate::event::{Resource, Stall};
use crate::io::{Direction, Registration};
use crate::sys::fork::Process;
use crate::sys::secure_env;

/// Hears when this service is held up for lack of a [`Resource`]. It is also a [`Stream`], which
/// ends after its first error.
///
/// The service manager can name what to watch in `MEMORY_PRESSURE_WATCH` and what to write there in
/// `MEMORY_PRESSURE_WRITE`, and likewise with `CPU_` and `IO_`. Otherwise it is the process's
/// control group, or else the whole machine. Events that have not been received merge into one.
///
/// # Cancel safety
///
/// Dropping a call to `next` or [`recv`](Self::recv) loses no event.
///
/// # Examples
///
/// ```no_run
/// use sdev::pressure::{Monitor, Resource};
///
/// # sdev::block_on(async {
/// let mut cache = vec![0u8; 1 << 20];
/// let mut monitor = Monitor::new(Resource::Memory)?;
/// monitor.recv().await?;
/// cache = Vec::new();
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[derive(Debug)]
#[doc(alias = "psi", alias = "sd_event_add_memory_pressure")]
#[must_use = "dropping a monitor ends its subscription"]
pub struct Monitor {
    registration: Registration,
    subscription: Subscription,
    resource: Resource,
    owner: Process,
    failed: bool,
}

impl Monitor {
    /// Subscribes to stalls of some process that add up to 200 ms in any 2 s, unless the service
    /// manager has chosen otherwise.
    ///
    /// # Errors
    ///
    /// [`Unsupported`](io::ErrorKind::Unsupported) if the manager has turned this off, or the
    /// kernel has no pressure information that this process may subscribe to, as in some sandboxes.
    /// A service normally carries on without. Also fails if a variable is malformed, or the file
    /// that it names cannot be opened or refuses the subscription.
    #[track_caller]
    pub fn new(resource: Resource) -> io::Result<Self> {
        Self::subscribe(resource, |_| Ok(false))
    }

    /// [`new`](Self::new) for stalls that add up to `threshold` in any `window`. The manager's
    /// choice still wins. Without privileges, the kernel wants a window that is a multiple of 2 s.
    ///
    /// # Errors
    ///
    /// As `new`, and [`InvalidInput`](io::ErrorKind::InvalidInput) if either time is zero or
    /// endless, or the threshold exceeds the window.
    #[track_caller]
    pub fn with_threshold(
        resource: Resource,
        stall: Stall,
        threshold: Duration,
        window: Duration,
    ) -> io::Result<Self> {
        Self::subscribe(resource, |subscription| match subscription.set_period(threshold, window) {
            Ok(_) => subscription.set_stall(stall),
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => Ok(false),
            Err(_) => {
                let message = format!("{threshold:?} in any {window:?} is not a threshold");
                Err(io::Error::new(io::ErrorKind::InvalidInput, message))
            }
        })
    }

    #[track_caller]
    fn subscribe(
        resource: Resource,
        choose: impl FnOnce(&mut Subscription) -> io::Result<bool>,
    ) -> io::Result<Self> {
        let subscribed = Subscription::open(resource).and_then(|mut subscription| {
            choose(&mut subscription)?;
            subscription.send().map(|()| subscription)
        });
        let subscription = subscribed
            .map_err(|error| explain_refusal(resource, explain(resource, error)))
            .doing(format_args!("subscribe to {} pressure", resource.name()))?;
        let registration = Registration::for_edges(subscription.as_fd(), subscription.event())?;
        let owner = Process::current()?;
        Ok(Self { registration, subscription, resource, owner, failed: false })
    }

    /// Waits for pressure.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses no event.
    ///
    /// # Errors
    ///
    /// [`UnexpectedEof`](io::ErrorKind::UnexpectedEof), from then on, once the other end has hung
    /// up or the control group is gone. In a forked child, the parent's monitor gives `ECHILD`.
    pub async fn recv(&mut self) -> io::Result<()> {
        poll_fn(|cx| self.poll_recv(cx)).await
    }

    /// [`recv`](Self::recv) for a future that is written by hand.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let result = match self.owner.check_current() {
            Ok(()) => ready!(self.poll_event(cx)).map_err(|error| explain(self.resource, error)),
            inherited => inherited,
        };
        self.failed |= result.is_err();
        Poll::Ready(result)
    }

    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { registration, subscription, .. } = self;
        if !subscription.is_sent() {
            ready!(registration.poll(Direction::Write, cx, || {
                subscription.send()?;
                if subscription.is_sent() { Ok(()) } else { Err(io::ErrorKind::WouldBlock.into()) }
            }))?;
        }
        if subscription.event() == Events::IN {
            return registration.poll(Direction::Read, cx, || match readiness(subscription)? {
                ready if ready == Events::empty() => Err(io::ErrorKind::WouldBlock.into()),
                ready => subscription.acknowledge(ready),
            });
        }
        // The loop's poll has used the event up, so its edge is all that is left of it. An error
        // lasts, but has only one edge.
        if !self.failed || !readiness(subscription)?.contains(Events::ERR) {
            ready!(registration.poll_edge(cx))?;
        }
        Poll::Ready(subscription.acknowledge(readiness(subscription)? | Events::PRI))
    }
}

fn readiness(subscription: &Subscription) -> io::Result<Events> {
    let interest = PollFlags::from_bits_retain(subscription.event().bits() as u16);
    let mut fds = [PollFd::new(subscription, interest)];
    rustix::io::retry_on_intr(|| rustix::event::poll(&mut fds, Some(&Timespec::default())))
        .doing("poll the source of pressure")?;
    Ok(Events::from_bits(fds[0].revents().bits().into()))
}

fn watch_variable(resource: Resource) -> String {
    format!("{}_PRESSURE_WATCH", resource.name().to_uppercase())
}

/// A sandbox that closes the kernel's files is no fault of the service's. A file that the manager
/// names and keeps from it is a mistake in the unit, and stays an error of its own kind.
fn explain_refusal(resource: Resource, error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::ReadOnlyFilesystem => {}
        io::ErrorKind::PermissionDenied if secure_env(&watch_variable(resource)).is_none() => {}
        _ => return error,
    }
    let message = format!("the kernel's pressure files are closed to this process: {error}");
    io::Error::new(io::ErrorKind::Unsupported, message)
}

/// Puts into words the errnos to which sd-event gives a meaning of its own.
fn explain(resource: Resource, error: io::Error) -> io::Error {
    use io::ErrorKind::{InvalidInput, UnexpectedEof, Unsupported};
    let name = resource.name();
    let watch = || watch_variable(resource);
    let (kind, message) = match Errno::from_io_error(&error) {
        Some(Errno::HOSTDOWN) => (Unsupported, format!("{} turns it off", watch())),
        Some(Errno::OPNOTSUPP) => (Unsupported, "the kernel has no pressure information".into()),
        Some(Errno::BADMSG) => (InvalidInput, format!("{} is not a plain absolute path", watch())),
        Some(Errno::NOTTY | Errno::ISDIR | Errno::BADF) => {
            (InvalidInput, format!("{} names no pressure file, socket or pipe", watch()))
        }
        Some(Errno::INVAL) => {
            (InvalidInput, "the request is not Base64, or the kernel refuses it".into())
        }
        Some(Errno::IO | Errno::PIPE | Errno::CONNRESET) => {
            (UnexpectedEof, format!("whatever reported {name} pressure is gone"))
        }
        _ => return error,
    };
    io::Error::new(kind, message)
}

impl Stream for Monitor {
    type Item = io::Result<()>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.failed { Poll::Ready(None) } else { self.get_mut().poll_recv(cx).map(Some) }
    }
}

impl FusedStream for Monitor {
    fn is_terminated(&self) -> bool {
        self.failed
    }
}
