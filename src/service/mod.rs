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
//! waits for that queue for up to five seconds, or its
//! [exit deadline](crate::runtime::Builder::exit_deadline) if that is shorter.
//!
//! The queue has room for 256 of [`reloading`], [`store_fd`] and [`remove_stored_fds`] together.
//! The others are never refused, since each merges with an equal one that waits.
//!
//! On its own sdev sends only `WATCHDOG=1`. It does not send `STOPPING=1`, since it cannot know
//! that the end of a loop is the end of the service.
//!
//! # Errors
//!
//! Every notification fails with [`InvalidInput`](std::io::ErrorKind::InvalidInput) if
//! `NOTIFY_SOCKET` is malformed, and with the kernel's reason if nobody listens there. If one that
//! has waited fails, that is logged.
//!
//! See also [sd_notify(3)](https://man7.org/linux/man-pages/man3/sd_notify.3.html) and
//! [sd_listen_fds(3)](https://man7.org/linux/man-pages/man3/sd_listen_fds.3.html).

pub(crate) mod activation;
mod backlog;
mod kinds;
mod notifications;
pub(crate) mod outbox;

pub use activation::{fd_names, take_fd, take_named_fd};
pub use kinds::Passed;
pub use notifications::{
    extend_timeout, ready, reloading, remove_stored_fds, status, stopping, store_fd,
};
