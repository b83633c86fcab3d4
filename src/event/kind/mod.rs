//! One module for each kind of source.

pub(super) mod child;
pub(super) mod inotify;
pub(super) mod io;
pub(super) mod plain;
pub(crate) mod pressure;
pub(super) mod signal;
pub(crate) mod tasks;
pub(super) mod time;

/// The kinds have nothing to show but their names: `Source`'s `Debug` tells the rest.
macro_rules! debug_by_name {
    ($($kind:ident),*) => {$(
        impl std::fmt::Debug for $kind {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(stringify!($kind))
            }
        }
    )*};
}

use self::{
    child::Child, inotify::Inotify, io::Io, pressure::Pressure, signal::Signal, time::Time,
};
debug_by_name!(Child, Inotify, Io, Pressure, Signal, Time);
