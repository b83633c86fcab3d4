//! Talking to the service manager: notifications, and the descriptors that it passes.
//!
//! Everything here works on any thread and never changes the environment. Outside a service
//! manager, notifications do nothing and there is nothing to take.
//!
//! ```
//! use sdev::net::TcpListener;
//! use sdev::service;
//!
//! #[sdev::main]
//! async fn main() -> std::io::Result<()> {
//!     let listener = match service::take_fd(0)? {
//!         Some(passed) => passed,
//!         None => TcpListener::bind("127.0.0.1:0").await?,
//!     };
//!     service::status(format_args!("listening on {}", listener.local_addr()?))?;
//!     service::ready()?;
//!     // Serve until it is time to stop.
//!     service::stopping()
//! }
//! ```
//!
//! # Notifications
//!
//! A notification never blocks. While the manager's socket is full, it waits in a queue that the
//! loop sends in order as soon as there is room, whatever else is pending. A runtime that ends
//! waits for that queue until the manager has read nothing for five seconds, and at most for the
//! length of its [exit deadline](crate::runtime::Builder::exit_deadline).
//!
//! The queue has room for 16,384. [`ready`], [`stopping`], [`status`] and [`extend_timeout`] are
//! never refused, since each merges with one of its kind that waits. [`notify_with_fds`] waits for
//! its turn, and [`barrier()`] until the manager has read everything.
//!
//! On its own sdev sends only `WATCHDOG=1`. It does not send `STOPPING=1`, since it cannot know
//! that the end of a loop is the end of the service.
//!
//! # Errors
//!
//! Every notification fails with [`InvalidInput`](std::io::ErrorKind::InvalidInput) if
//! `NOTIFY_SOCKET` is malformed, and with the kernel's reason if nobody listens there. If one that
//! has waited fails, that is reported as a warning.
//!
//! See also [sd_notify(3)](https://man7.org/linux/man-pages/man3/sd_notify.3.html) and
//! [sd_listen_fds(3)](https://man7.org/linux/man-pages/man3/sd_listen_fds.3.html).

pub(crate) mod activation;
mod backlog;
mod barrier;
mod fields;
mod flush_guard;
mod flusher;
mod kinds;
mod notifications;
mod outbox;
mod receipt;
mod send;

pub use activation::{fd_names, take_fd, take_named_fd};
pub use barrier::barrier;
pub(crate) use flush_guard::FlushGuard;
pub use kinds::Passed;
pub use notifications::{
    extend_timeout, notify, notify_with_fds, ready, reloading, remove_stored_fds, status, stopping,
    store_fd,
};
