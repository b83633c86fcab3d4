//! `sdev::signal`, with real signals. Every test has a process to itself.

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "tokio")]
mod beside_tokio;
mod delivery;
mod disposition;
mod ending;
mod faults;

use std::ptr;

use sdev::signal::{Signal, SignalInfo, Signals};

/// Signals the process.
fn send(signal: Signal) {
    send_to(rustix::process::getpid(), signal);
}

fn send_to(pid: rustix::process::Pid, signal: Signal) {
    // SAFETY: `kill` takes only numbers.
    assert_eq!(unsafe { libc::kill(pid.as_raw_pid(), signal.number()) }, 0);
}

/// Signals the process with a value.
fn queue(signal: Signal, value: usize) {
    let value = libc::sigval { sival_ptr: ptr::without_provenance_mut(value) };
    let pid = std::process::id().cast_signed();
    // SAFETY: the pointer is only carried along.
    assert_eq!(unsafe { libc::sigqueue(pid, signal.number(), value) }, 0);
}

fn realtime() -> Signal {
    Signal::realtime(1).unwrap()
}

fn next(signals: &mut Signals) -> SignalInfo {
    sdev::block_on(signals.recv()).unwrap()
}

#[test]
fn listeners_can_cross_threads() {
    fn check<T: Send + Sync + Unpin>() {}
    check::<Signals>();
    check::<SignalInfo>();
    support::isolated(|| {
        let mut signals = Signals::new([Signal::USR1]).unwrap();
        sdev::block_on(async {
            assert!(futures::poll!(std::pin::pin!(signals.recv())).is_pending())
        });
        let thread = std::thread::spawn(move || next(&mut signals).signal());
        std::thread::sleep(std::time::Duration::from_millis(20));
        send(Signal::USR1);
        assert_eq!(thread.join().unwrap(), Signal::USR1);
    });
}
