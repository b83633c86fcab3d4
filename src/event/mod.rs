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
//! A callback that returns an error has its source turned off, and the error is logged with the
//! source's description. The loop goes on. A callback that panics has its source turned off too;
//! the panic then continues from the call that ran the loop, and the loop stays valid.
//!
//! See also [sd-event(3)](https://man7.org/linux/man-pages/man3/sd-event.3.html).

pub(crate) mod clock;
mod dispatch;
mod dump;
mod event_loop;
mod flags;
pub(crate) mod kind;
mod limit;
mod look;
mod lookout;
pub(crate) mod node;
pub(crate) mod notify;
mod phases;
mod poller;
mod priority;
mod queue;
mod reactor;
mod source;
mod thread;
pub(crate) mod timers;
pub(crate) mod watchdog;

pub use clock::Clock;
pub use event_loop::Loop;
pub use flags::{ChildEvents, Events, FileEvents};
pub use kind::child::Child;
pub use kind::inotify::{FileEvent, Inotify};
pub use kind::io::Io;
pub use kind::plain::{Defer, Exit, Post};
pub use kind::pressure::{Pressure, Resource, Stall};
pub use kind::signal::Signal;
pub use kind::time::Time;
pub use limit::RateLimit;
pub use phases::State;
pub use priority::Priority;
pub use source::{Kind, Limitable, Mode, Ordinary, Source, WeakSource};

pub use crate::sys::child::ChildInfo;
