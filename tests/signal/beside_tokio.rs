//! sdev and tokio listen for one signal.

use std::os::unix::process::ExitStatusExt;
use std::sync::Barrier;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{mem, ptr, thread};

use futures::FutureExt;
use sdev::signal::{Signal, Signals};
use tokio::runtime::Runtime;
use tokio::signal::unix::SignalKind;

use crate::support::{self, fork, isolated, single_threaded};
use crate::{next, queue, realtime, send};

/// A listener of tokio's, whose runtime has a thread of its own.
struct Tokio {
    listener: tokio::signal::unix::Signal,
    runtime: Runtime,
}

fn tokio_runtime() -> Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

impl Tokio {
    fn listen(signal: Signal) -> Self {
        Self::listen_on(tokio_runtime(), signal)
    }

    fn listen_on(runtime: Runtime, signal: Signal) -> Self {
        let kind = SignalKind::from_raw(signal.number());
        let listener = runtime.block_on(async { tokio::signal::unix::signal(kind) }).unwrap();
        Self { listener, runtime }
    }

    #[track_caller]
    fn expect(&mut self) {
        let heard =
            async { tokio::time::timeout(Duration::from_secs(20), self.listener.recv()).await };
        self.runtime.block_on(heard).expect("tokio is deaf");
    }
}

/// Unlike `send`, this returns only once the handlers have run.
fn raise(signal: Signal) {
    // SAFETY: `raise` takes only a number.
    assert_eq!(unsafe { libc::raise(signal.number()) }, 0);
}

#[track_caller]
fn expect_once(signals: &mut Signals) {
    next(signals);
    assert!(signals.recv().now_or_never().is_none(), "one delivery was heard twice");
}

static CALLS: AtomicUsize = AtomicUsize::new(0);

/// Installs a handler with the flags of tokio's, which unlike that one shows each call.
fn count_calls(signal: Signal) {
    extern "C" fn count(_: libc::c_int, _: *mut libc::siginfo_t, _: *mut libc::c_void) {
        CALLS.fetch_add(1, SeqCst);
    }
    // SAFETY: all zeros is a valid `sigaction`.
    let mut action: libc::sigaction = unsafe { mem::zeroed() };
    action.sa_sigaction = count as *const () as usize;
    action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
    // SAFETY: the handler only touches an atomic.
    assert_eq!(unsafe { libc::sigaction(signal.number(), &action, ptr::null_mut()) }, 0);
}

#[test]
fn both_hear_each_delivery_once_wherever_tokio_starts_among_sdevs_listeners() {
    // How many listeners sdev has, step by step.
    const LISTENERS: [usize; 8] = [0, 1, 2, 1, 0, 1, 2, 0];
    for has_third_handler in [false, true] {
        isolated(|| {
            // tokio's handler stays for good, so each order needs a signal of its own.
            for tokio_starts in 0..LISTENERS.len() {
                let signal = Signal::realtime(tokio_starts as u8).unwrap();
                match has_third_handler {
                    true => count_calls(signal),
                    false => support::ignore_signal(signal.number()),
                }
                let (mut ours, mut theirs) = (Vec::new(), None);
                for (step, count) in LISTENERS.into_iter().enumerate() {
                    ours.resize_with(count, || Signals::new([signal]).unwrap());
                    if step == tokio_starts {
                        theirs = Some(Tokio::listen(signal));
                    }
                    raise(signal);
                    ours.iter_mut().for_each(expect_once);
                    theirs.iter_mut().for_each(Tokio::expect);
                    assert_eq!(CALLS.swap(0, SeqCst), usize::from(has_third_handler));
                }
            }
        });
    }
}

#[test]
fn sdev_hears_on_after_tokios_runtime_has_ended() {
    isolated(|| {
        let mut early = Signals::new([Signal::USR1]).unwrap();
        drop([Signal::USR1, Signal::USR2].map(Tokio::listen));
        let mut late = Signals::new([Signal::USR2]).unwrap();
        [Signal::USR1, Signal::USR2].into_iter().for_each(raise);
        [&mut early, &mut late].into_iter().for_each(expect_once);
    });
}

#[test]
fn tokio_hears_a_delivery_that_sdev_took_from_its_signalfd() {
    for tokio_is_first in [false, true] {
        single_threaded(|| {
            // That makes sure of what otherwise takes a race.
            support::block(realtime());
            let early = tokio_is_first.then(|| Tokio::listen(realtime()));
            let mut ours = Signals::new([realtime()]).unwrap();
            let mut theirs = early.unwrap_or_else(|| Tokio::listen(realtime()));
            (0..3).for_each(|value| queue(realtime(), value));
            assert_eq!([(); 3].map(|()| next(&mut ours).value()), [0, 1, 2]);
            assert!(ours.recv().now_or_never().is_none());
            theirs.expect();
        });
    }
}

#[test]
fn tokio_may_start_while_sdevs_listeners_come_and_go_on_another_thread() {
    isolated(|| {
        for signal in (0..20).map(|offset| Signal::realtime(offset).unwrap()) {
            let (runtime, start) = (tokio_runtime(), Barrier::new(2));
            let mut theirs = thread::scope(|scope| {
                let starting = scope.spawn(|| {
                    start.wait();
                    Tokio::listen_on(runtime, signal)
                });
                start.wait();
                while !starting.is_finished() {
                    drop(Signals::new([signal]).unwrap());
                }
                starting.join().unwrap()
            });
            send(signal);
            theirs.expect();
        }
    });
}

#[test]
fn the_shutdown_and_tokio_both_hear_term_and_a_later_one_ends_the_process() {
    async fn main(early: Option<Tokio>) {
        let mut theirs = early.unwrap_or_else(|| Tokio::listen(Signal::TERM));
        send(Signal::TERM);
        sdev::runtime::shutdown().await;
        theirs.expect();
        thread::sleep(Duration::from_millis(300));
        println!("drained");
        raise(Signal::TERM);
    }
    isolated(|| {
        for tokio_is_first in [false, true] {
            let process = fork(|| {
                let early = tokio_is_first.then(|| Tokio::listen(Signal::TERM));
                sdev::runtime::Builder::new().shutdown_on_signal(true).run(main(early)).map(drop)
            });
            let output = process.wait();
            assert_eq!(output.stdout, b"drained\n", "{output:?}");
            assert_eq!(output.status.signal(), Some(libc::SIGTERM));
        }
    });
}

#[test]
fn both_hear_each_delivery_when_tokio_is_hosted() {
    #[sdev::main(tokio)]
    async fn main() {
        for (signal, tokio_is_first) in [(Signal::USR1, true), (Signal::USR2, false)] {
            let listen = || tokio::signal::unix::signal(SignalKind::from_raw(signal.number()));
            let mut theirs = tokio_is_first.then(|| listen().unwrap());
            for _ in 0..2 {
                let mut ours = Signals::new([signal]).unwrap();
                let theirs = theirs.get_or_insert_with(|| listen().unwrap());
                // It comes while the loop sleeps.
                let sender = thread::spawn(move || {
                    thread::sleep(Duration::from_millis(10));
                    send(signal);
                });
                let (heard, _) = futures::join!(ours.recv(), theirs.recv());
                sender.join().unwrap();
                assert!(heard.is_ok() && ours.recv().now_or_never().is_none());
                drop(ours);
                send(signal);
                theirs.recv().await;
            }
        }
    }
    single_threaded(main);
}

#[test]
fn a_hosted_program_that_awaits_tokios_ctrl_c_shuts_down_in_order() {
    #[sdev::main(tokio, shutdown_on_signal)]
    async fn main() {
        let both = futures::future::join(tokio::signal::ctrl_c(), sdev::runtime::shutdown());
        let ((heard, ()), ()) = futures::join!(both, async { raise(Signal::INT) });
        raise(Signal::TERM);
        println!("{heard:?}");
    }
    isolated(|| {
        let output = fork(main).wait();
        assert_eq!((output.status.code(), &*output.stdout), (Some(0), &b"Ok(())\n"[..]));
    });
}
