//! The sets of events that sources watch. Their bits are the kernel's.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

macro_rules! flags {
    ($(#[$doc:meta])* $name:ident { $($(#[$flag_doc:meta])* $flag:ident = $bits:expr,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
        pub struct $name(u32);

        impl $name {
            $($(#[$flag_doc])* pub const $flag: Self = Self($bits as u32);)*

            const NAMED: &[(&str, Self)] = &[$((stringify!($flag), Self::$flag)),*];

            /// The empty set.
            pub const fn empty() -> Self {
                Self(0)
            }

            /// The set with these bits. Unknown ones are kept, and refused where the set is used.
            pub const fn from_bits(bits: u32) -> Self {
                Self(bits)
            }

            /// The kernel's bits.
            pub const fn bits(self) -> u32 {
                self.0
            }

            /// Whether all of `other` is in the set.
            pub const fn contains(self, other: Self) -> bool {
                self.0 & other.0 == other.0
            }

            /// Whether any of `other` is in the set.
            pub const fn intersects(self, other: Self) -> bool {
                self.0 & other.0 != 0
            }

            pub(crate) const fn unknown_bits(self) -> u32 {
                self.0 $(& !Self::$flag.0)*
            }
        }

        impl BitOr for $name {
            type Output = Self;

            fn bitor(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }
        }

        impl BitOrAssign for $name {
            fn bitor_assign(&mut self, other: Self) {
                self.0 |= other.0;
            }
        }

        impl BitAnd for $name {
            type Output = Self;

            fn bitand(self, other: Self) -> Self {
                Self(self.0 & other.0)
            }
        }

        impl Sub for $name {
            type Output = Self;

            fn sub(self, other: Self) -> Self {
                Self(self.0 & !other.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let mut set = f.debug_set();
                for (name, flag) in Self::NAMED {
                    if flag.0.is_power_of_two() && self.contains(*flag) {
                        set.entry(&format_args!("{name}"));
                    }
                }
                if self.unknown_bits() != 0 {
                    set.entry(&format_args!("{:#x}", self.unknown_bits()));
                }
                set.finish()
            }
        }
    };
}

flags! {
    /// What a descriptor is watched for, or is ready for. See epoll_ctl(2).
    ///
    /// ```
    /// use sdev::event::Events;
    ///
    /// let ready = Events::IN | Events::HUP;
    /// assert!(ready.intersects(Events::IN | Events::OUT) && !ready.contains(Events::OUT));
    /// ```
    Events {
        /// Readable.
        IN = libc::EPOLLIN,
        /// Writable.
        OUT = libc::EPOLLOUT,
        /// Has urgent data or an exceptional condition.
        PRI = libc::EPOLLPRI,
        /// The peer will send no more.
        RDHUP = libc::EPOLLRDHUP,
        /// Has an error. Reported whether or not it is asked for.
        ERR = libc::EPOLLERR,
        /// Hung up. Reported whether or not it is asked for.
        HUP = libc::EPOLLHUP,
        /// Report changes only, not a readiness that lasts.
        EDGE = libc::EPOLLET,
    }
}

flags! {
    /// The changes of a child to report. See waitid(2).
    ///
    /// ```
    /// use sdev::event::ChildEvents;
    ///
    /// let job_control = ChildEvents::STOPPED | ChildEvents::CONTINUED;
    /// assert!(!job_control.contains(ChildEvents::EXITED));
    /// ```
    ChildEvents {
        /// It exited or was killed.
        EXITED = libc::WEXITED,
        /// A signal stopped it.
        STOPPED = libc::WSTOPPED,
        /// It continued after a stop.
        CONTINUED = libc::WCONTINUED,
        /// Leave it unreaped after the callback.
        NO_REAP = libc::WNOWAIT,
    }
}

flags! {
    /// The changes of a file to watch, or those that happened. See inotify(7).
    ///
    /// ```
    /// use sdev::event::FileEvents;
    ///
    /// let new_contents = FileEvents::CLOSE_WRITE | FileEvents::MOVED_TO;
    /// assert!(FileEvents::ALL.contains(new_contents));
    /// ```
    FileEvents {
        /// It was read.
        ACCESS = libc::IN_ACCESS,
        /// It was written.
        MODIFY = libc::IN_MODIFY,
        /// Its metadata changed.
        ATTRIB = libc::IN_ATTRIB,
        /// It was closed after being open for writing.
        CLOSE_WRITE = libc::IN_CLOSE_WRITE,
        /// It was closed after being open for reading only.
        CLOSE_NOWRITE = libc::IN_CLOSE_NOWRITE,
        /// It was opened.
        OPEN = libc::IN_OPEN,
        /// An entry was renamed out of the directory.
        MOVED_FROM = libc::IN_MOVED_FROM,
        /// An entry was renamed into the directory.
        MOVED_TO = libc::IN_MOVED_TO,
        /// An entry was created in the directory.
        CREATE = libc::IN_CREATE,
        /// An entry was deleted from the directory.
        DELETE = libc::IN_DELETE,
        /// The watched file itself was deleted.
        DELETE_SELF = libc::IN_DELETE_SELF,
        /// The watched file itself was renamed.
        MOVE_SELF = libc::IN_MOVE_SELF,
        /// All of the changes above.
        ALL = libc::IN_ALL_EVENTS,
        /// Always reported: its file system was unmounted.
        UNMOUNT = libc::IN_UNMOUNT,
        /// Always reported: the kernel's queue overflowed, and events were lost.
        OVERFLOW = libc::IN_Q_OVERFLOW,
        /// Always reported: the watch has ended, since the file is gone.
        IGNORED = libc::IN_IGNORED,
        /// Reported with a change whose subject is a directory.
        IS_DIR = libc::IN_ISDIR,
        /// An option: fail unless the path is a directory.
        ONLY_DIR = libc::IN_ONLYDIR,
        /// An option: watch a symbolic link itself.
        DONT_FOLLOW = libc::IN_DONT_FOLLOW,
        /// An option: ignore entries that have been unlinked from the directory.
        EXCL_UNLINK = libc::IN_EXCL_UNLINK,
        /// An option: report one event only.
        ONESHOT = libc::IN_ONESHOT,
    }
}
