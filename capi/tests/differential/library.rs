//! An implementation of sd-event, as a table of functions.

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::os::unix::ffi::OsStringExt;

pub type Ptr = *mut c_void;
pub type Handler = Option<extern "C" fn(Ptr, Ptr) -> c_int>;
type IoHandler = Option<extern "C" fn(Ptr, c_int, u32, Ptr) -> c_int>;
type TimeHandler = Option<extern "C" fn(Ptr, u64, Ptr) -> c_int>;
type InfoHandler<T> = Option<extern "C" fn(Ptr, &T, Ptr) -> c_int>;

/// Makes one foreign call.
macro_rules! c {
    ($library:ident . $function:ident ($($argument:expr),*)) => {
        c!(($library.$function)($($argument),*))
    };
    ($call:expr) => {
        // SAFETY: the test passes only live loops and sources, and pointers to its own locals.
        unsafe { $call }
    };
}

macro_rules! functions {
    ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {
        /// Each field is the C function of that name, less `sd_event_`.
        #[derive(Clone, Copy)]
        pub struct Library {
            $(pub $name: unsafe extern "C" fn($($argument),*) -> $result,)*
        }

        impl Library {
            fn open(file: &CStr) -> Option<Self> {
                // libsystemd calls its own functions through the dynamic linker, and must never get ours.
                let flags = libc::RTLD_NOW | libc::RTLD_LOCAL | libc::RTLD_DEEPBIND;
                let handle = c!(libc::dlopen(file.as_ptr(), flags));
                if handle.is_null() {
                    return None;
                }
                Some(Self {
                    $($name: {
                        type Function = unsafe extern "C" fn($($argument),*) -> $result;
                        let name = concat!("sd_event_", stringify!($name)).replace("r#", "") + "\0";
                        let address = c!(libc::dlsym(handle, name.as_ptr().cast()));
                        c!(std::mem::transmute::<Ptr, Option<Function>>(address))?
                    },)*
                })
            }
        }
    };
}

functions! {
    new(*mut Ptr) -> c_int;
    unref(Ptr) -> Ptr;
    prepare(Ptr) -> c_int;
    wait(Ptr, u64) -> c_int;
    dispatch(Ptr) -> c_int;
    run(Ptr, u64) -> c_int;
    r#loop(Ptr) -> c_int;
    exit(Ptr, c_int) -> c_int;
    now(Ptr, c_int, *mut u64) -> c_int;
    get_fd(Ptr) -> c_int;
    get_state(Ptr) -> c_int;
    get_iteration(Ptr, *mut u64) -> c_int;
    get_exit_code(Ptr, *mut c_int) -> c_int;
    add_io(Ptr, *mut Ptr, c_int, u32, IoHandler, Ptr) -> c_int;
    add_time(Ptr, *mut Ptr, c_int, u64, u64, TimeHandler, Ptr) -> c_int;
    add_signal(Ptr, *mut Ptr, c_int, InfoHandler<libc::signalfd_siginfo>, Ptr) -> c_int;
    add_child(Ptr, *mut Ptr, libc::pid_t, c_int, InfoHandler<libc::siginfo_t>, Ptr) -> c_int;
    add_inotify(Ptr, *mut Ptr, *const c_char, u32, InfoHandler<libc::inotify_event>, Ptr) -> c_int;
    add_defer(Ptr, *mut Ptr, Handler, Ptr) -> c_int;
    add_post(Ptr, *mut Ptr, Handler, Ptr) -> c_int;
    add_exit(Ptr, *mut Ptr, Handler, Ptr) -> c_int;
    source_unref(Ptr) -> Ptr;
    source_disable_unref(Ptr) -> Ptr;
    source_get_pending(Ptr) -> c_int;
    source_get_enabled(Ptr, *mut c_int) -> c_int;
    source_set_enabled(Ptr, c_int) -> c_int;
    source_get_priority(Ptr, *mut i64) -> c_int;
    source_set_priority(Ptr, i64) -> c_int;
    source_set_prepare(Ptr, Handler) -> c_int;
    source_get_floating(Ptr) -> c_int;
    source_set_floating(Ptr, c_int) -> c_int;
    source_get_exit_on_failure(Ptr) -> c_int;
    source_set_exit_on_failure(Ptr, c_int) -> c_int;
    source_set_destroy_callback(Ptr, extern "C" fn(Ptr)) -> c_int;
    source_get_ratelimit(Ptr, *mut u64, *mut c_uint) -> c_int;
    source_set_ratelimit(Ptr, u64, c_uint) -> c_int;
    source_set_ratelimit_expire_callback(Ptr, Handler) -> c_int;
    source_is_ratelimited(Ptr) -> c_int;
    source_set_io_fd(Ptr, c_int) -> c_int;
    source_get_io_events(Ptr, *mut u32) -> c_int;
    source_set_io_events(Ptr, u32) -> c_int;
    source_get_io_revents(Ptr, *mut u32) -> c_int;
    source_get_time(Ptr, *mut u64) -> c_int;
    source_set_time(Ptr, u64) -> c_int;
    source_set_time_relative(Ptr, u64) -> c_int;
    source_get_time_accuracy(Ptr, *mut u64) -> c_int;
    source_set_time_accuracy(Ptr, u64) -> c_int;
    source_get_time_clock(Ptr, *mut c_int) -> c_int;
    source_get_signal(Ptr) -> c_int;
    source_get_inotify_mask(Ptr, *mut u32) -> c_int;
}

impl Library {
    /// The system's libsystemd, unless it is missing or too old to have these functions.
    pub fn systemd() -> Option<Self> {
        Self::open(c"libsystemd.so.0")
    }

    pub fn sdev() -> Self {
        let file = crate::support::library_dir().join("libsdev_event.so");
        Self::open(&CString::new(file.into_os_string().into_vec()).unwrap())
            .expect("cargo builds libsdev_event.so beside this test")
    }
}
