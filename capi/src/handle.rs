//! A source of any kind, since C has one type for all.

use sdev::event::{
    Child, Defer, Exit, Inotify, Io, Kind, Post, Pressure, Signal, Source, Time, WeakSource,
};

pub(crate) trait Variant: Kind + Sized {
    fn erase(source: Source<Self>) -> Handle;
    fn select(handle: &Handle) -> Option<&Source<Self>>;
}

macro_rules! handles {
    ($($kind:ident),*) => {
        pub(crate) enum Handle {
            $($kind(Source<$kind>),)*
        }

        pub(crate) enum WeakHandle {
            $($kind(WeakSource<$kind>),)*
        }

        impl Handle {
            pub(crate) fn downgrade(&self) -> WeakHandle {
                match self {
                    $(Self::$kind(source) => WeakHandle::$kind(source.downgrade()),)*
                }
            }
        }

        impl WeakHandle {
            #[inline]
            pub(crate) fn upgrade(&self) -> Option<Handle> {
                match self {
                    $(Self::$kind(weak) => weak.upgrade().map(Handle::$kind),)*
                }
            }
        }

        $(impl Variant for $kind {
            fn erase(source: Source<Self>) -> Handle {
                Handle::$kind(source)
            }

            #[inline]
            fn select(handle: &Handle) -> Option<&Source<Self>> {
                if let Handle::$kind(source) = handle { Some(source) } else { None }
            }
        })*
    };
}

handles!(Io, Time, Signal, Child, Inotify, Pressure, Defer, Post, Exit);

macro_rules! among {
    ([$($kind:ident)*] $handle:expr, $source:ident => $body:expr) => {
        match $handle {
            $($crate::handle::Handle::$kind($source) => Ok($body),)*
            #[allow(unreachable_patterns, reason = "the list may have every kind")]
            _ => Err($crate::abi::Errno::DOM),
        }
    };
}

/// Evaluates an expression on the typed source in a handle: `EDOM` unless its kind has that trait.
macro_rules! typed {
    (Kind, $($rest:tt)*) => {
        $crate::handle::among!([Io Time Signal Inotify Pressure Defer Child Post Exit] $($rest)*)
    };
    (Ordinary, $($rest:tt)*) => {
        $crate::handle::among!([Io Time Signal Inotify Pressure Defer Child Post] $($rest)*)
    };
    (Limitable, $($rest:tt)*) => {
        $crate::handle::among!([Io Time Signal Inotify Pressure Defer] $($rest)*)
    };
}

pub(crate) use {among, typed};
