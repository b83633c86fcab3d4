//! Bad requests and exhausted resources.

use std::io::ErrorKind;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use sdev::signal::{Signal, Signals};

use crate::support::{self, isolated, single_threaded};
use crate::{next, send};

fn caught_signals() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with("SigCgt"));
    line.unwrap().to_owned()
}

#[test]
fn signals_that_cannot_be_heard_are_refused_by_name() {
    isolated(|| {
        let before = caught_signals();
        let reserved = Signal::try_from(32).unwrap();
        for signal in [Signal::KILL, Signal::STOP, Signal::SEGV, Signal::FPE, reserved] {
            let error = Signals::new([Signal::HUP, signal]).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidInput);
            assert!(error.to_string().contains(&format!("signal {signal}")), "{error}");
        }
        assert_eq!(caught_signals(), before);
    });
}

#[test]
fn a_listener_that_lacks_descriptors_leaves_nothing_behind() {
    single_threaded(|| {
        let _loop = sdev::event::Loop::thread_default().unwrap();
        sdev::block_on(sdev::task::yield_now());
        let before = (support::open_descriptors(), caught_signals());
        let worked = [0, 1, 2, 3, 4, 5].map(|spare| {
            let limit = support::spare_descriptors(spare);
            let worked = Signals::new([Signal::TERM]).map(|mut signals| {
                send(Signal::TERM);
                assert_eq!(next(&mut signals).signal(), Signal::TERM);
            });
            drop(limit);
            assert_eq!((support::open_descriptors(), caught_signals()), before);
            let explained = |error: &std::io::Error| error.to_string().contains("os error 24");
            assert!(worked.as_ref().err().is_none_or(explained), "{worked:?}");
            worked.is_ok()
        });
        assert!(!worked[0] && worked[5]);
    });
}

#[test]
fn without_signalfds_a_signal_is_heard_unless_it_is_blocked_and_then_refused() {
    single_threaded(|| {
        support::fail_system_call(libc::SYS_signalfd4, libc::ENOSYS);
        let mut signals = Signals::new([Signal::USR1]).unwrap();
        drop(sdev::spawn(async { send(Signal::USR1) }));
        assert_eq!(next(&mut signals).signal(), Signal::USR1);
        support::block(Signal::USR2);
        let error = Signals::new([Signal::USR1, Signal::USR2]).unwrap_err();
        assert!(error.to_string().starts_with("cannot open a signalfd"), "{error}");
    });
}

#[test]
fn the_handler_never_writes_to_a_descriptor_that_was_reused() {
    isolated(|| {
        support::ignore_signal(libc::SIGUSR1);
        let done = AtomicBool::new(false);
        let file = tempfile::tempfile().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(SeqCst) {
                    // SAFETY: `raise` takes only a number.
                    unsafe { libc::raise(libc::SIGUSR1) };
                }
            });
            for _ in 0..2000 {
                drop(Signals::new([Signal::USR1]).unwrap());
                drop([(); 4].map(|()| file.try_clone().unwrap()));
            }
            done.store(true, SeqCst);
        });
        assert_eq!(file.metadata().unwrap().len(), 0);
    });
}
