//! `Signals`, which reads what the handler records and collects the signals that are blocked.

use std::future::poll_fn;
use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Poll};
use std::{fmt, io};

use futures_core::{FusedStream, Stream};

use super::cursors::Cursors;
use super::registry::CatchGuard;
use super::{Signal, SignalInfo};
use crate::error::Doing;
use crate::io::Async;
use crate::report::warning;
use crate::sync::lock;
use crate::sys::catch;
use crate::sys::fork::{PerProcess, Process};
use crate::sys::is_refusal;
use crate::sys::signal::{SignalFd, SignalSet, is_blocked};
use crate::task::budget;

/// Listens for signals, from its creation until it is dropped. It is also an endless [`Stream`].
///
/// Every listener, on any thread, hears every delivery, whether or not the signal is blocked. See
/// the [module](super) for the effects on the process.
///
/// The kernel merges a signal with one of its kind that is still pending, real-time signals
/// excepted. Deliveries come in the order in which they reached the process; those that two threads
/// take at the same moment come in either order. A blocked signal that is sent to a single thread
/// is heard only if a listener waits on that thread.
///
/// # Cancel safety
///
/// Deliveries wait in the listener, so dropping a call to `next` or [`recv`](Self::recv) loses none.
///
/// # Examples
///
/// ```
/// use sdev::process::Command;
/// use sdev::signal::{Signal, Signals};
///
/// # sdev::block_on(async {
/// let mut signals = Signals::new([Signal::USR1, Signal::USR2])?;
/// let sender = Command::new("sh").args(["-c", "kill -USR2 $PPID"]).spawn()?;
/// let info = signals.recv().await?;
/// assert_eq!((info.signal(), info.pid()), (Signal::USR2, sender.id()));
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
#[doc(alias = "sd_event_add_signal")]
#[must_use = "dropping a listener restores the signals' earlier dispositions"]
pub struct Signals {
    cursors: Cursors,
    notifier: Async<OwnedFd>,
    /// The handler never sees a signal that every thread blocks. `None` where a sandbox refuses it.
    blocked: Option<Async<SignalFd>>,
    /// How many polls in a row have found a recorded delivery, and so had no need for `blocked`.
    streak: u8,
    owner: Process,
    /// Dropped last, to keep the signals caught for as long as possible.
    _guard: CatchGuard,
}

impl Signals {
    /// Starts to listen. This overrides a signal that is ignored.
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](io::ErrorKind::InvalidInput) for `KILL` and `STOP`, for the signals that
    /// report a fault (`SEGV`, `BUS`, `FPE`, `ILL`, `TRAP`, `SYS`), and for those that the C library
    /// keeps for itself. Also fails without descriptors to spare: a listener takes two, and all
    /// share a third. A blocked signal needs a signalfd, which a sandbox may refuse.
    #[track_caller]
    pub fn new(signals: impl IntoIterator<Item = Signal>) -> io::Result<Self> {
        let signals: SignalSet = signals.into_iter().collect();
        signals.iter().try_for_each(check_audible)?;
        let owner = Process::current()?;
        let blocked = open_signalfd(signals)?.map(Async::from_nonblocking).transpose()?;
        // Before the handler is installed, so that nothing it catches is passed over.
        let cursors = Cursors::new(signals);
        let (_guard, notifier) = CatchGuard::new(signals)?;
        let notifier = Async::from_nonblocking(notifier)?;
        Ok(Self { cursors, notifier, blocked, streak: 0, owner, _guard })
    }

    /// Waits for the next delivery.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future loses no delivery.
    ///
    /// # Errors
    ///
    /// A listener that falls more than 4,096 deliveries of one signal behind loses the oldest. It
    /// gets one error of the kind [`QuotaExceeded`](io::ErrorKind::QuotaExceeded) that says how
    /// many, and then the rest. In a forked child, the parent's listener gives `ECHILD`.
    pub async fn recv(&mut self) -> io::Result<SignalInfo> {
        poll_fn(|cx| self.poll_recv(cx)).await
    }

    /// [`recv`](Self::recv) for a future that is written by hand.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<SignalInfo>> {
        budget::spend(cx, |cx| {
            self.owner.check_current()?;
            let Self { cursors, notifier, blocked, .. } = self;
            let Some(blocked) = blocked else {
                return match cursors.take() {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        notifier.poll_read_with(cx, |_| cursors.take())
                    }
                    taken => Poll::Ready(taken),
                };
            };
            // A steady supply of other signals must not hide a blocked one.
            self.streak = self.streak.saturating_add(1);
            if self.streak > 2 {
                collect(blocked.get_ref())?;
            }
            match cursors.take() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                taken => return Poll::Ready(taken),
            }
            self.streak = 0;
            loop {
                let collected = blocked.poll_read_with(cx, |blocked| match collect(blocked)? {
                    true => Ok(()),
                    false => Err(io::ErrorKind::WouldBlock.into()),
                });
                if collected?.is_pending() {
                    return notifier.poll_read_with(cx, |_| cursors.take());
                }
                match cursors.take() {
                    // Another thread is still recording the delivery before ours.
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    taken => return Poll::Ready(taken),
                }
            }
        })
    }
}

/// Where a sandbox refuses it, the handler is enough for signals that are not blocked.
fn open_signalfd(signals: SignalSet) -> io::Result<Option<SignalFd>> {
    let is_open = |signal| is_blocked(signal).is_ok_and(|blocked| !blocked);
    match SignalFd::new(signals) {
        Err(error) if is_refusal(&error) && signals.iter().all(is_open) => Ok(None),
        opened => opened.map(Some).doing("open a signalfd"),
    }
}

/// Records one blocked signal, if there is any. The rest wait in the kernel, which has more room.
fn collect(blocked: &SignalFd) -> io::Result<bool> {
    /// A static, because all signalfds read from the process's one queue. Without it, two threads
    /// could record deliveries in another order than they read them.
    static IN_ORDER: PerProcess<Mutex<()>> = PerProcess::new();
    let in_order = lock(IN_ORDER.get()?);
    let Some(info) = blocked.read().doing("read a signalfd")? else { return Ok(false) };
    catch::record(&info);
    let shared = catch::share_with_tokio(&info);
    drop(in_order);
    if let Err(error) = shared {
        warning!("tokio may have missed signal {}: {error}", info.signal());
    }
    Ok(true)
}

fn check_audible(signal: Signal) -> io::Result<()> {
    let reason = match signal {
        Signal::KILL | Signal::STOP => "no process can catch it",
        Signal::SEGV | Signal::BUS | Signal::FPE | Signal::ILL | Signal::TRAP | Signal::SYS => {
            "it reports a fault, which cannot wait for a task"
        }
        _ if signal > Signal::SYS && signal.number() < libc::SIGRTMIN() => {
            "the C library keeps it for itself"
        }
        _ => return Ok(()),
    };
    let message = format!("cannot listen for signal {signal}: {reason}");
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}

impl Stream for Signals {
    type Item = io::Result<SignalInfo>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().poll_recv(cx).map(Some)
    }
}

impl FusedStream for Signals {
    fn is_terminated(&self) -> bool {
        false
    }
}

impl fmt::Debug for Signals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Signals")?;
        f.debug_list().entries(self.cursors.signals()).finish()
    }
}

/// Completes on `INT`, which a terminal sends for Ctrl-C.
///
/// It listens from this call until the future completes or is dropped. After that, Ctrl-C does
/// what it did before; to hear every one, keep a [`Signals`].
///
/// ```no_run
/// # sdev::block_on(async {
/// sdev::signal::ctrl_c().await?;
/// println!("stopping");
/// # std::io::Result::Ok(()) }).unwrap();
/// ```
///
/// # Cancel safety
///
/// Dropping the future ends the listening, and loses a Ctrl-C that it had not reported yet. In a
/// loop with `select`, make it once, outside the loop.
///
/// # Errors
///
/// Those of [`Signals::new`] and [`Signals::recv`].
#[track_caller]
pub fn ctrl_c() -> impl Future<Output = io::Result<()>> {
    let signals = Signals::new([Signal::INT]);
    async { signals?.recv().await.map(drop) }
}
