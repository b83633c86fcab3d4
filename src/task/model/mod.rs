//! Runs the real executor, on a real epoll and eventfd, under every schedule that loom finds.
//!
//! All that threads share here lies under a mutex or in the kernel. So it is enough to let loom
//! switch threads before each lock, each notification and each poll of the kernel. A loop with
//! nothing to read blocks as far as loom can tell, which makes a lost wake a deadlock.

mod tests;

use std::any::type_name;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::TryLockError;
use std::time::Duration;

use loom::sync::{Condvar, Mutex};
use loom::thread::JoinHandle;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::event::Loop;

/// Loom's threads take turns on one real thread, so they need its thread-locals. It destroys all of
/// those at once, unlike std, so the tests close the executor in place of a destructor.
macro_rules! undropped_thread_local {
    ($($(#[$doc:meta])* static $name:ident: $type:ty = const { $value:expr };)*) => {
        loom::thread_local! {
            $(static $name: std::mem::ManuallyDrop<$type> = std::mem::ManuallyDrop::new($value);)*
        }
    };
}
pub(super) use undropped_thread_local as thread_local;

loom::lazy_static! {
    /// Stands for the real mutexes, by the type that they guard: addresses differ between runs.
    static ref LOCKS: RefCell<BTreeMap<&'static str, Rc<Mutex<()>>>> = RefCell::default();
    static ref KERNEL: (Mutex<()>, Condvar) = (Mutex::new(()), Condvar::new());
}

pub(crate) fn before_lock<T>(mutex: &std::sync::Mutex<T>) {
    let stand_in = Rc::clone(LOCKS.borrow_mut().entry(type_name::<T>()).or_default());
    drop(stand_in.lock());
    while matches!(mutex.try_lock(), Err(TryLockError::WouldBlock)) {
        loom::thread::yield_now();
    }
}

/// Only makes a sleeping loop look again. Whether it finds anything is up to the real eventfd.
pub(super) fn before_notify() {
    let _kernel = KERNEL.0.lock();
    KERNEL.1.notify_all();
}

/// Turns the loop until `done`, and sleeps when the real one would.
fn run_until(event_loop: &Loop, done: impl Fn() -> bool) {
    while !done() {
        if !turn(event_loop) && !done() {
            let mut kernel = KERNEL.0.lock().unwrap();
            let mut epoll = [PollFd::new(event_loop, PollFlags::IN)];
            while poll(&mut epoll, Some(&Timespec::default())).unwrap() == 0 {
                kernel = KERNEL.1.wait(kernel).unwrap();
            }
        }
    }
}

fn turn(event_loop: &Loop) -> bool {
    drop(KERNEL.0.lock());
    event_loop.run(Some(Duration::ZERO)).unwrap()
}

fn thread<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    loom::thread::Builder::new().stack_size(1 << 15).spawn(body).unwrap()
}

/// Runs `body` on the loop's thread, once for each schedule.
fn check(body: fn(&Loop)) {
    // The directory of inboxes belongs to the process, so two models must not run side by side.
    static ALONE: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _alone = ALONE.lock();
    let schedules = std::sync::Arc::new(std::sync::atomic::AtomicUsize::new(0));
    let counter = std::sync::Arc::clone(&schedules);
    loom::model(move || {
        counter.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        thread(move || {
            let event_loop = Loop::thread_default().unwrap();
            body(&event_loop);
            drop(event_loop);
            assert!(Loop::existing_thread_default().is_none(), "something still holds the loop");
        })
        .join()
        .unwrap();
    });
    println!("{schedules:?} schedules");
}
