//! The sd-event C API on sdev's loop, binary-compatible with libsystemd.
//!
//! C programs link or preload `libsdev_event.so`, and `include/sdev-event.h` declares its functions.
//! This crate has no Rust API. A Rust program that contains C code names it once, to link it in:
//!
//! ```
//! use sdev_event as _;
//! # use std::ffi::{c_int, c_void};
//! # unsafe extern "C" { fn sd_event_default(ret: *mut *const c_void) -> c_int; }
//!
//! let ours = sdev::event::Loop::thread_default()?;
//! let mut theirs = std::ptr::null();
//! unsafe { sd_event_default(&mut theirs) };
//! assert_eq!(theirs, ours.as_raw());
//! # std::io::Result::Ok(())
//! ```

// The exported functions are safe Rust. What C promises about a pointer is the invariant of its type
// in `abi`, `event_loop::LoopPtr` or `wrapper::SourcePtr`, which no Rust code outside can construct.

mod abi;
mod child;
mod event_loop;
mod handle;
mod inotify;
mod io;
mod limit;
mod plain;
mod pressure;
mod signal;
mod source;
mod time;
mod wrapper;
