//! One event of an inotify descriptor.

use std::ffi::{OsStr, OsString};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::inotify;
use rustix::io::Errno;

use crate::event::flags::FileEvents;

/// A change to a watched file, or to an entry of a watched directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileEvent {
    watch: i32,
    events: FileEvents,
    cookie: u32,
    name: Option<OsString>,
}

impl FileEvent {
    /// What happened.
    pub fn events(&self) -> FileEvents {
        self.events
    }

    /// The directory entry that it happened to, or `None` for the watched file itself.
    pub fn name(&self) -> Option<&OsStr> {
        self.name.as_deref()
    }

    /// The number that the two halves of a rename share. Zero for other events.
    pub fn cookie(&self) -> u32 {
        self.cookie
    }

    /// The kernel's watch descriptor, or -1 for an overflow.
    pub fn watch_descriptor(&self) -> i32 {
        self.watch
    }

    /// Reads from an inotify descriptor once.
    pub(crate) fn read(
        fd: BorrowedFd<'_>,
        buffer: &mut [MaybeUninit<u8>],
        into: &mut impl Extend<Self>,
    ) -> io::Result<()> {
        let mut reader = inotify::Reader::new(fd, buffer);
        loop {
            let event = match reader.next() {
                Err(Errno::INTR) => continue,
                event => event?,
            };
            into.extend([Self {
                watch: event.wd(),
                events: FileEvents::from_bits(event.events().bits()),
                cookie: event.cookie(),
                name: event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()).to_owned()),
            }]);
            if reader.is_buffer_empty() {
                return Ok(());
            }
        }
    }
}
