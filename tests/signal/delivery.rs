//! Every listener hears every delivery, with its details and in order.

use std::pin::pin;
use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use sdev::process::Command;
use sdev::signal::{Signal, Signals, ctrl_c};
use sdev::time::{sleep, timeout};

use crate::support::{self, block, fork, isolated, single_threaded};
use crate::{next, queue, realtime, send, send_to};

/// Runs `body` twice: with `signals` going to the handler, and with them blocked.
fn blocked_or_not(signals: &[Signal], body: impl Fn()) {
    single_threaded(&body);
    single_threaded(|| {
        signals.iter().copied().for_each(block);
        body();
    });
}

#[test]
fn signals_before_the_first_poll_and_between_calls_are_heard() {
    blocked_or_not(&[Signal::USR1, Signal::TERM], || {
        let mut signals = Signals::new([Signal::USR1, Signal::TERM]).unwrap();
        for signal in [Signal::TERM, Signal::USR1, Signal::TERM] {
            send(signal);
            assert_eq!(next(&mut signals).signal(), signal);
        }
        sdev::block_on(async { assert!(signals.recv().now_or_never().is_none()) });
    });
}

#[test]
fn a_signal_from_another_process_wakes_a_sleeping_loop() {
    blocked_or_not(&[Signal::HUP], || {
        let mut signals = Signals::new([Signal::HUP]).unwrap();
        let us = rustix::process::getpid();
        for _ in 0..3 {
            let sender = fork(|| {
                thread::sleep(Duration::from_millis(20));
                send_to(us, Signal::HUP);
            });
            let info = sdev::block_on(signals.next()).unwrap().unwrap();
            assert_eq!(info.pid().cast_signed(), sender.pid().as_raw_pid());
            assert_eq!(info.uid(), rustix::process::getuid().as_raw());
            assert_eq!(info.code(), libc::SI_USER);
            assert!(sender.wait().status.success());
        }
    });
}

#[test]
fn a_blocked_signal_that_waited_for_a_listener_is_heard() {
    single_threaded(|| {
        block(Signal::TERM);
        send(Signal::TERM);
        let mut signals = Signals::new([Signal::TERM]).unwrap();
        assert_eq!(next(&mut signals).signal(), Signal::TERM);
    });
}

#[test]
fn a_thousand_queued_signals_reach_each_listener_in_order() {
    blocked_or_not(&[realtime()], || {
        let mut listeners = [(); 2].map(|()| Signals::new([realtime()]).unwrap());
        (0..1000).for_each(|value| queue(realtime(), value));
        for signals in &mut listeners {
            assert!((0..1000).map(|_| next(signals).value()).eq(0..1000));
        }
    });
}

#[test]
fn different_signals_keep_their_order() {
    single_threaded(|| {
        let order = [Signal::TERM, Signal::HUP, realtime(), Signal::HUP, Signal::USR1];
        let mut signals = Signals::new(order).unwrap();
        order.into_iter().for_each(send);
        assert_eq!(order.map(|_| next(&mut signals).signal()), order);
    });
}

#[test]
fn a_listener_that_falls_behind_is_told_and_goes_on() {
    single_threaded(|| {
        let mut signals = Signals::new([realtime(), Signal::TERM]).unwrap();
        send(Signal::TERM);
        (0..4096 + 3).for_each(|value| queue(realtime(), value));
        let error = sdev::block_on(signals.recv()).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::QuotaExceeded);
        assert!(
            error.to_string().contains("lost 3 of the deliveries of signal RTMIN+1"),
            "{error}"
        );
        assert_eq!(next(&mut signals).signal(), Signal::TERM);
        assert!((0..4096).map(|_| next(&mut signals).value()).eq(3..4096 + 3));
    });
}

#[test]
fn a_backlog_does_not_hide_a_blocked_signal() {
    single_threaded(|| {
        block(Signal::TERM);
        let mut signals = Signals::new([realtime(), Signal::TERM]).unwrap();
        send(Signal::TERM);
        sdev::block_on(async {
            for _ in 0..1000 {
                queue(realtime(), 0);
                if signals.recv().await.unwrap().signal() == Signal::TERM {
                    return;
                }
            }
            panic!("TERM was never heard");
        });
    });
}

#[test]
fn an_endless_supply_of_signals_lets_timers_run() {
    single_threaded(|| {
        let mut signals = Signals::new([Signal::USR1]).unwrap();
        let endless = async {
            loop {
                send(Signal::USR1);
                signals.recv().await.unwrap();
            }
        };
        assert!(sdev::block_on(timeout(Duration::from_millis(20), endless)).is_err());
    });
}

#[test]
fn a_thread_started_earlier_does_not_die_of_the_signal() {
    isolated(|| {
        let (go, wait) = mpsc::channel();
        let earlier = thread::spawn(move || {
            wait.recv().unwrap();
            // SAFETY: `raise` takes only a number.
            unsafe { libc::raise(libc::SIGTERM) };
        });
        let mut signals = Signals::new([Signal::TERM]).unwrap();
        send(Signal::TERM);
        assert_eq!(next(&mut signals).code(), libc::SI_USER);
        go.send(()).unwrap();
        assert_eq!(next(&mut signals).code(), libc::SI_TKILL);
        earlier.join().unwrap();
    });
}

#[test]
fn listeners_on_several_threads_each_hear_everything() {
    blocked_or_not(&[realtime()], || {
        let listening = Barrier::new(4);
        let listen = || {
            let mut signals = Signals::new([realtime()]).unwrap();
            listening.wait();
            let mut values: Vec<_> = (0..2000).map(|_| next(&mut signals).value()).collect();
            // Threads that each take a signal race to record it.
            values.sort_unstable();
            assert!(values.into_iter().eq(0..2000));
        };
        thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(listen);
            }
            listening.wait();
            (0..2000).for_each(|value| queue(realtime(), value));
        });
    });
}

#[test]
fn a_new_listener_hears_nothing_from_before() {
    single_threaded(|| {
        let _first = Signals::new([realtime()]).unwrap();
        queue(realtime(), 1);
        let mut second = Signals::new([realtime()]).unwrap();
        queue(realtime(), 2);
        assert_eq!(next(&mut second).value(), 2);
    });
}

#[test]
fn the_handler_reports_the_same_details_as_the_kernel_does_for_a_blocked_signal() {
    fn start_timer() {
        // SAFETY: a `sigevent` holds only integers and a pointer that is carried along.
        let mut event: libc::sigevent = unsafe { std::mem::zeroed() };
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, libc::SIGUSR1);
        event.sigev_value.sival_ptr = std::ptr::without_provenance_mut(77);
        let mut timer = std::ptr::null_mut();
        // SAFETY: both pointers are to live values.
        unsafe { libc::timer_create(libc::CLOCK_MONOTONIC, &raw mut event, &raw mut timer) };
        // SAFETY: an `itimerspec` holds only integers.
        let mut once: libc::itimerspec = unsafe { std::mem::zeroed() };
        once.it_value.tv_nsec = 1;
        // SAFETY: the timer and its setting are live.
        unsafe { libc::timer_settime(timer, 0, &raw const once, std::ptr::null_mut()) };
    }
    // Each timer has an id of its own.
    let id = std::mem::offset_of!(libc::signalfd_siginfo, ssi_tid);
    let senders: [fn(); 3] =
        [|| send(Signal::USR1), || queue(Signal::USR1, usize::MAX - 5), start_timer];
    single_threaded(|| {
        let mut signals = Signals::new([Signal::USR1]).unwrap();
        let mut details = |send: fn()| {
            send();
            let mut bytes = *next(&mut signals).as_bytes();
            bytes[id..id + 4].fill(0);
            bytes
        };
        let from_handler = senders.map(&mut details);
        block(Signal::USR1);
        assert_eq!(from_handler, senders.map(&mut details));
    });
}

#[test]
fn two_listeners_for_children_and_a_wait_all_complete() {
    blocked_or_not(&[Signal::CHLD], || {
        let [mut first, mut second] = [(); 2].map(|()| Signals::new([Signal::CHLD]).unwrap());
        let mut child = Command::new("sh").args(["-c", "exit 3"]).spawn().unwrap();
        let all = async { futures::try_join!(first.recv(), second.recv(), child.wait()) };
        let (first, second, status) = sdev::block_on(all).unwrap();
        assert_eq!(status.code(), Some(3));
        assert_eq!((first.pid(), first.code()), (child.id(), libc::CLD_EXITED));
        assert_eq!(
            first.as_bytes()[std::mem::offset_of!(libc::signalfd_siginfo, ssi_status)..][..4],
            3_i32.to_ne_bytes()
        );
        assert_eq!(first.as_bytes(), second.as_bytes());
    });
}

#[test]
fn ctrl_c_listens_from_the_call_on() {
    single_threaded(|| {
        let interrupted = ctrl_c();
        send(Signal::INT);
        sdev::block_on(interrupted).unwrap();
    });
}

#[test]
fn a_listener_that_has_heard_everything_is_quiet() {
    single_threaded(|| {
        let mut signals = Signals::new([Signal::USR1]).unwrap();
        send(Signal::USR1);
        next(&mut signals);
        let (switches, cpu) = (support::context_switches(), support::cpu_time());
        sdev::block_on(async {
            futures::future::select(pin!(signals.recv()), pin!(sleep(Duration::from_millis(300))))
                .await;
        });
        assert!(support::context_switches() - switches < 10);
        assert!(support::cpu_time() - cpu < Duration::from_millis(50));
        assert_eq!(support::threads(), 1);
    });
}

#[test]
fn a_signal_that_came_in_time_is_no_timeout_although_the_thread_was_busy() {
    blocked_or_not(&[Signal::USR1], || {
        sdev::block_on(async {
            let mut signals = Signals::new([Signal::USR1]).unwrap();
            assert!(timeout(Duration::from_millis(1), signals.recv()).await.is_err());
            send(Signal::USR1);
            timeout(Duration::ZERO, signals.recv()).await.unwrap().unwrap();
        });
    });
}
