//! A fork copies the process's locks, but not the threads that hold them.

use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::thread;

use sdev::service;
use sdev::signal::{Signal, Signals};

use crate::support::{block, fork_in_use, isolated, set_env};

const FORKS: usize = 100;

/// Forks while another thread does some work over and over, and has each child do it once.
fn fork_amid<W: FnMut()>(prepare_work: impl Fn() -> W + Sync) {
    let done = AtomicBool::new(false);
    let (start, started) = mpsc::channel();
    let forked = || {
        // SAFETY: `alarm` has no preconditions. It ends a child that waits for a lock.
        unsafe { libc::alarm(20) };
        prepare_work()();
    };
    let failure = thread::scope(|scope| {
        let worker = scope.spawn(|| {
            let mut work = prepare_work();
            work();
            drop(start);
            while !done.load(Ordering::Relaxed) {
                work();
            }
        });
        let _: Result<(), _> = started.recv();
        let mut children = (0..FORKS).map(|_| fork_in_use(forked).wait());
        let failure = children.find(|child| !child.status.success());
        done.store(true, Ordering::Relaxed);
        worker.join().unwrap();
        failure
    });
    assert_eq!(failure, None);
}

#[test]
fn a_child_can_take_blocked_signals_while_another_thread_of_its_parent_does() {
    isolated(|| {
        fork_amid(|| {
            block(Signal::USR1);
            let mut signals = Signals::new([Signal::USR1]).unwrap();
            move || {
                // SAFETY: `raise` has no preconditions, and the signal is blocked.
                unsafe { libc::raise(libc::SIGUSR1) };
                sdev::block_on(signals.recv()).unwrap();
            }
        });
    });
}

#[test]
fn a_child_can_run_tasks_while_another_thread_of_its_parent_makes_loops() {
    isolated(|| fork_amid(|| || sdev::block_on(async { sdev::spawn(async {}).await.unwrap() })));
}

#[test]
fn a_child_can_notify_while_another_thread_of_its_parent_does() {
    isolated(|| {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("notify");
        let manager = UnixDatagram::bind(&path).unwrap();
        manager.set_nonblocking(true).unwrap();
        set_env("NOTIFY_SOCKET", Some(&path));
        fork_amid(|| {
            || {
                while manager.recv(&mut [0; 64]).is_ok() {}
                service::status("busy").unwrap();
            }
        });
    });
}
