//! The event loop: sd-event's sources, priorities and phases, with callbacks.
//!
//! Tasks run on the thread's default [`Loop`], so callbacks and futures mix freely.
//!
//! ```
//! use sdev::event::{Clock, Loop};
//! use std::time::Duration;
//!
//! let event_loop = Loop::new()?;
//! let (delay, accuracy) = (Duration::from_millis(10), Duration::from_millis(1));
//! let _timer = event_loop.add_time_relative(Clock::Monotonic, delay, accuracy, |timer, _| {
//!     timer.event_loop()?.exit(7)
//! })?;
//! assert_eq!(event_loop.run_to_exit()?, 7);
//! # std::io::Result::Ok(())
//! ```
//!
//! # Errors
//!
//! Errors carry sd-event's errno in [`raw_os_error`](std::io::Error::raw_os_error). Besides those
//! that each function lists, one that changes a loop or a source fails with `ESTALE` once the loop
//! has finished or is gone, and with `ECHILD` in a forked child.
//!
//! # Callbacks that fail
//!
//! A callback that returns an error has its source turned off, and the loop goes on. The error goes to
//! the `log` crate with the source's description, or to standard error if no logger is installed. A
//! callback that panics has its source turned off too; the panic then continues from the call that
//! ran the loop, and the loop stays valid.
//!
//! See also [sd-event(3)](https://man7.org/linux/man-pages/man3/sd-event.3.html).

// Each group imports only from those above it. `node` and `reactor` also import each other.

// Values, containers, and the kernel's objects.
pub(crate) mod clock;
mod flags;
mod poller;
mod priority;
mod table;
mod thread;
mod timerfd;

// The parts of a loop, each of which owns its state, and sd_notify for the watchdog.
mod busy_time;
mod exit;
mod header;
mod last_poll;
mod limiter;
pub(crate) mod notify;
mod progress;
mod queue;
mod registry;
pub(crate) mod relays;
mod scheduler;
mod shared;
mod timers;
mod urgent;
pub(crate) mod watchdog;

// The parts put together.
pub(crate) mod node;
mod reactor;

// What one iteration does with them. Start reading here.
mod iteration;

// The API.
mod dump;
mod event_loop;
pub(crate) mod kind;
mod rate_limit;
mod run;
mod source;
mod waker_io;
mod waker_timers;

pub use clock::Clock;
pub use event_loop::Loop;
pub use flags::{ChildEvents, Events, FileEvents};
pub use header::Mode;
#[cfg(feature = "tokio")]
pub(crate) use iteration::hosted::Stop;
pub use kind::child::Child;
pub use kind::inotify::Inotify;
pub use kind::io::Io;
pub use kind::plain::{Defer, Exit, Post};
pub use kind::pressure::{Pressure, Resource, Stall};
pub use kind::signal::Signal;
pub use kind::time::Time;
pub use limiter::RateLimit;
pub use priority::Priority;
pub use progress::State;
pub use shared::file_event::FileEvent;
pub use source::{Kind, Limitable, Ordinary, Source, WeakSource};

pub use crate::sys::child::ChildInfo;
