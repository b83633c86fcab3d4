//! What the programs that drive a C library share.

use std::ffi::OsStr;

use workloads::report;

/// A shared library that stays loaded.
#[derive(Clone, Copy)]
pub struct Library(&'static libloading::Library);

impl Library {
    /// Loads the library, or reports that the contestant cannot run.
    pub fn open(name: impl AsRef<OsStr>) -> Self {
        // SAFETY: the event libraries that are compared do nothing unsound when they are loaded.
        let library = unsafe { libloading::Library::new(name) };
        let library = library.unwrap_or_else(|error| report::cannot_run(error));
        Self(Box::leak(Box::new(library)))
    }

    /// Finds a function.
    ///
    /// # Safety
    ///
    /// `F` is the type of a pointer to that function.
    pub unsafe fn function<F: Copy>(self, name: &str) -> F {
        // SAFETY: the caller vouches for the type, and the library is never unloaded.
        let symbol = unsafe { self.0.get::<F>(name.as_bytes()) };
        *symbol.unwrap_or_else(|error| panic!("{error}"))
    }
}

/// Declares a struct of C functions, with a `load` that finds each by its name.
#[macro_export]
macro_rules! functions {
    (struct $table:ident { $(fn $name:ident($($argument:ty),* $(,)?) $(-> $result:ty)?;)* }) => {
        struct $table {
            $($name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        impl $table {
            fn load(library: $crate::Library) -> Self {
                Self {
                    // SAFETY: the signatures are those of the library's header.
                    $($name: unsafe { library.function(stringify!($name)) },)*
                }
            }
        }
    };
}
