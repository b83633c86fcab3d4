//! What listening does to the process and its children, and how that is undone.

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use sdev::process::Command;
use sdev::signal::{Signal, Signals};

use crate::support::{self, fork, isolated, single_threaded};
use crate::{next, send, send_to};

static HANDLED: AtomicUsize = AtomicUsize::new(0);

fn count_deliveries(signal: Signal) {
    extern "C" fn count(_: libc::c_int) {
        HANDLED.fetch_add(1, SeqCst);
    }
    // SAFETY: the handler only touches an atomic.
    unsafe { libc::signal(signal.number(), count as *const () as usize) };
}

#[test]
fn children_have_nothing_blocked_or_ignored_because_of_a_listener() {
    isolated(|| {
        let arguments = ["-E", "^Sig(Blk|Ign)", "/proc/self/status"];
        let through_std = || std::process::Command::new("grep").args(arguments).output();
        let before = through_std().unwrap();
        assert!(before.status.success());
        let _signals = Signals::new([Signal::TERM, Signal::CHLD]).unwrap();
        assert_eq!(through_std().unwrap(), before);
        let through_sdev = Command::new("grep").args(arguments).output();
        assert_eq!(sdev::block_on(through_sdev).unwrap(), before);
    });
}

#[test]
fn the_default_disposition_returns_with_the_last_listener() {
    isolated(|| {
        let process = fork(|| {
            let [first, mut second] = [(); 2].map(|()| Signals::new([Signal::TERM]).unwrap());
            drop(first);
            send(Signal::TERM);
            println!("heard {}", next(&mut second).signal());
            drop(second);
            send(Signal::TERM);
        });
        let output = process.wait();
        assert_eq!(output.stdout, b"heard TERM\n");
        assert_eq!(output.status.signal(), Some(libc::SIGTERM));
    });
}

#[test]
fn an_earlier_handler_returns_each_time() {
    single_threaded(|| {
        count_deliveries(Signal::USR1);
        for round in 0..2 {
            let mut signals = Signals::new([Signal::USR1, Signal::USR1]).unwrap();
            send(Signal::USR1);
            next(&mut signals);
            assert_eq!(HANDLED.load(SeqCst), round);
            drop(signals);
            send(Signal::USR1);
            assert_eq!(HANDLED.load(SeqCst), round + 1);
        }
    });
}

#[test]
fn a_later_handler_is_left_in_place() {
    single_threaded(|| {
        let signals = Signals::new([Signal::USR1]).unwrap();
        count_deliveries(Signal::USR1);
        drop(signals);
        send(Signal::USR1);
        assert_eq!(HANDLED.load(SeqCst), 1);
    });
}

#[test]
fn a_listener_overrides_an_ignored_signal_for_its_lifetime() {
    single_threaded(|| {
        support::ignore_signal(libc::SIGHUP);
        let mut signals = Signals::new([Signal::HUP]).unwrap();
        send(Signal::HUP);
        assert_eq!(next(&mut signals).signal(), Signal::HUP);
        drop(signals);
        send(Signal::HUP);
    });
}

#[test]
fn the_kernel_goes_on_reaping_for_a_program_that_ignored_its_children() {
    single_threaded(|| {
        support::ignore_signal(libc::SIGCHLD);
        let mut signals = Signals::new([Signal::CHLD]).unwrap();
        let mut child = std::process::Command::new("true").spawn().unwrap();
        assert_eq!(next(&mut signals).pid(), child.id());
        assert_eq!(child.wait().unwrap_err().raw_os_error(), Some(libc::ECHILD));
    });
}

#[test]
fn a_blocking_read_is_not_interrupted() {
    single_threaded(|| {
        let mut signals = Signals::new([Signal::USR1]).unwrap();
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        let us = rustix::process::getpid();
        let sender = fork(|| {
            std::thread::sleep(Duration::from_millis(30));
            send_to(us, Signal::USR1);
            std::thread::sleep(Duration::from_millis(30));
            writer.write_all(b"x")
        });
        assert_eq!(reader.read(&mut [0]).unwrap(), 1);
        assert_eq!(next(&mut signals).signal(), Signal::USR1);
        assert!(sender.wait().status.success());
    });
}

#[test]
fn a_forked_child_and_its_parent_each_hear_their_own_signals() {
    single_threaded(|| {
        let listen = || Signals::new([Signal::USR1, Signal::USR2]).unwrap();
        let mut inherited = Some(listen());
        send(Signal::USR1);
        next(inherited.as_mut().unwrap());
        let child = support::fork_in_use(|| {
            let error = sdev::block_on(inherited.as_mut().unwrap().recv()).unwrap_err();
            assert_eq!(error.raw_os_error(), Some(libc::ECHILD));
            let mut own = listen();
            inherited = None;
            println!("listening");
            assert_eq!(next(&mut own).signal(), Signal::USR2);
        });
        child.wait_for_output("listening");
        send_to(child.pid(), Signal::USR2);
        let output = child.wait();
        assert!(output.status.success(), "{output:?}");
        send(Signal::USR1);
        assert_eq!(next(inherited.as_mut().unwrap()).signal(), Signal::USR1);
    });
}
