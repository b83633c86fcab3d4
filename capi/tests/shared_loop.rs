//! A Rust program that shares its loop with C.

use std::ffi::{c_int, c_void};
use std::process::Command;
use std::ptr::null_mut;

use sdev::event::Loop;
use sdev_event as _;

type Pointer = *mut c_void;

unsafe extern "C" {
    fn sd_event_default(ret: *mut Pointer) -> c_int;
    fn sd_event_add_defer(
        event: Pointer,
        ret: *mut Pointer,
        handler: extern "C" fn(Pointer, Pointer) -> c_int,
        userdata: Pointer,
    ) -> c_int;
    fn sd_event_loop(event: Pointer) -> c_int;
    fn sd_event_unref(event: Pointer) -> Pointer;
}

extern "C" fn fail(_: Pointer, _: Pointer) -> c_int {
    -libc::EIO
}

fn fail_in_both_languages() {
    let mut event = null_mut();
    // SAFETY: there is room for the pointer.
    assert_eq!(unsafe { sd_event_default(&mut event) }, 1);
    // SAFETY: the loop is alive, and the other pointers may be null.
    assert_eq!(unsafe { sd_event_add_defer(event, null_mut(), fail, null_mut()) }, 0);
    let event_loop = Loop::thread_default().unwrap();
    let _source = event_loop.add_defer(|_| Err(std::io::Error::other("from Rust"))).unwrap();
    event_loop.set_exit_on_idle(true);
    // SAFETY: the loop is alive.
    assert_eq!(unsafe { sd_event_loop(event) }, 0);
    // SAFETY: this is the reference that `sd_event_default` gave.
    unsafe { sd_event_unref(event) };
}

#[test]
fn only_the_failures_of_rust_reach_standard_error() {
    const IS_CHILD: &str = "SDEV_TEST_CHILD";
    if std::env::var_os(IS_CHILD).is_some() {
        return fail_in_both_languages();
    }
    let output = Command::new(std::env::current_exe().unwrap()).env(IS_CHILD, "").output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{output:?}");
    assert!(stderr.lines().count() == 1 && stderr.ends_with("from Rust\n"), "{stderr}");
}
