//! What the sources of one kind share within a loop.

pub(super) mod children;
pub(super) mod file_event;
pub(super) mod inotify;
pub(super) mod signalfd;
