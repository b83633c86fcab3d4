//! Signals and the end of a program.

use std::cell::Cell;
use std::future::pending;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitCode;
use std::rc::Rc;
use std::time::{Duration, Instant};

use sdev::Priority;
use sdev::event::Loop;
use sdev::runtime::{self, Builder, Outcome};
use sdev::signal::{Signal, Signals};
use sdev::time::sleep;

use crate::support::{self, block, fork, isolated};
use crate::{send, send_to};

/// Longer than the 250 ms within which a signal repeats the first request to stop.
const LATER: Duration = Duration::from_millis(300);

#[test]
fn a_signal_that_comes_with_or_after_the_last_does_not_replace_mains_code() {
    #[sdev::main]
    async fn main() -> ExitCode {
        let mut signals = Signals::new([Signal::TERM, Signal::HUP]).unwrap();
        runtime::on_exit(Priority::NORMAL, async { send(Signal::HUP) });
        println!("ready");
        signals.recv().await.unwrap();
        ExitCode::from(7)
    }
    for blocked in [false, true] {
        isolated(|| {
            let process = fork(|| {
                if blocked {
                    block(Signal::HUP);
                }
                let code = main();
                send(Signal::TERM);
                code
            });
            process.wait_for_output("ready");
            // While it is stopped, both are sure to arrive before it runs.
            for signal in [Signal::STOP, Signal::TERM, Signal::HUP, Signal::CONT] {
                send_to(process.pid(), signal);
            }
            assert_eq!(process.wait().status.code(), Some(7));
        });
    }
}

#[test]
fn a_listener_in_a_task_covers_the_process_until_it_has_ended() {
    #[sdev::main]
    async fn main() {
        let signals = Signals::new([Signal::HUP]).unwrap();
        sdev::spawn(async move {
            let _signals = signals;
            pending::<()>().await;
        });
    }
    isolated(|| {
        let process = fork(|| {
            main();
            send(Signal::HUP);
            println!("survived");
            send(Signal::USR1);
        });
        let output = process.wait();
        assert_eq!(output.stdout, b"survived\n");
        assert_eq!(output.status.signal(), Some(libc::SIGUSR1));
    });
}

#[test]
fn a_runtime_that_does_not_end_the_process_leaves_the_dispositions_as_they_were() {
    isolated(|| {
        let process = fork(|| {
            for _ in 0..2 {
                let outcome = Builder::new().shutdown_on_signal(true).run(async {
                    send(Signal::TERM);
                    pending::<()>().await;
                });
                assert_eq!(outcome.unwrap(), Outcome::Exited(0));
            }
            println!("twice");
            send(Signal::TERM);
        });
        let output = process.wait();
        assert_eq!(output.stdout, b"twice\n");
        assert_eq!(output.status.signal(), Some(libc::SIGTERM));
    });
}

#[test]
fn term_or_int_shuts_down_in_order() {
    #[sdev::main(shutdown_on_signal)]
    async fn main() -> ExitCode {
        runtime::on_exit(Priority::NORMAL, async {
            sleep(Duration::from_millis(5)).await;
            println!("flushed");
        });
        println!("ready");
        pending().await
    }
    isolated(|| {
        for signal in [Signal::TERM, Signal::INT] {
            let process = fork(main);
            process.wait_for_output("ready");
            send_to(process.pid(), signal);
            let output = process.wait();
            assert_eq!(
                (output.status.code(), &*output.stdout),
                (Some(0), &b"ready\nflushed\n"[..])
            );
        }
    });
}

#[test]
fn slow_and_urgent_polls_do_not_hold_up_the_shutdown() {
    isolated(|| {
        let polls = Rc::new(Cell::new(0));
        let counted = Rc::clone(&polls);
        let busy = async move {
            send(Signal::TERM);
            loop {
                counted.set(counted.get() + 1);
                std::thread::sleep(Duration::from_millis(1));
                sdev::task::yield_now().await;
            }
        };
        let main =
            async { sdev::task::Builder::new().priority(Priority::IMPORTANT).spawn(busy).await };
        let outcome = Builder::new().shutdown_on_signal(true).run(main).unwrap();
        assert!(matches!(outcome, Outcome::Exited(0)));
        assert_eq!(polls.get(), 1);
    });
}

#[test]
fn waiting_for_a_signal_to_shut_down_costs_busy_tasks_no_polls_of_the_kernel() {
    const WORK: Duration = Duration::from_millis(40);
    isolated(|| {
        let main = async {
            let start = Instant::now();
            while start.elapsed() < WORK {
                sdev::task::yield_now().await;
            }
            Loop::thread_default().unwrap().iteration()
        };
        let outcome = Builder::new().shutdown_on_signal(true).run(main).unwrap();
        // A slice is 200 µs, and 25 µs below something more urgent. A slow machine makes fewer.
        let most = WORK.as_micros() as u64 / 150;
        assert!(matches!(outcome, Outcome::Returned(slices) if slices < most), "{outcome:?}");
    });
}

#[test]
fn a_signal_during_the_shutdown_keeps_the_exit_code() {
    #[sdev::main(shutdown_on_signal)]
    async fn main() {
        runtime::on_exit(Priority::NORMAL, async {
            send(Signal::TERM);
            sleep(Duration::from_millis(5)).await;
        });
        runtime::exit(3);
    }
    isolated(|| assert_eq!(fork(main).wait().status.code(), Some(3)));
}

#[test]
fn one_request_to_stop_that_arrives_several_times_lets_main_drain() {
    #[sdev::main(shutdown_on_signal)]
    async fn main() -> ExitCode {
        let mut explicit = Signals::new([Signal::TERM, Signal::INT]).unwrap();
        for signal in [Signal::INT, Signal::TERM, Signal::TERM] {
            send(signal);
            runtime::shutdown().await;
            assert_eq!(explicit.recv().await.unwrap().signal(), signal);
        }
        sleep(LATER).await;
        ExitCode::from(7)
    }
    isolated(|| assert_eq!(fork(main).wait().status.code(), Some(7)));
}

#[test]
fn repeats_do_not_prolong_the_first_request_to_stop() {
    #[sdev::main(shutdown_on_signal)]
    async fn main() {
        for _ in 0..20 {
            send(Signal::TERM);
            std::thread::sleep(Duration::from_millis(50));
        }
    }
    isolated(|| assert_eq!(fork(main).wait().status.signal(), Some(libc::SIGTERM)));
}

#[test]
fn a_second_signal_ends_the_process_even_when_the_loop_is_stuck() {
    #[sdev::main(shutdown_on_signal)]
    async fn main() {
        println!("ready");
        runtime::shutdown().await;
        println!("stuck");
        std::thread::sleep(Duration::from_secs(100));
    }
    isolated(|| {
        let process = fork(main);
        process.wait_for_output("ready");
        send_to(process.pid(), Signal::TERM);
        process.wait_for_output("stuck");
        std::thread::sleep(LATER);
        send_to(process.pid(), Signal::INT);
        assert_eq!(process.wait().status.signal(), Some(libc::SIGINT));
    });
}

#[test]
fn a_second_signal_that_is_blocked_ends_the_process_too() {
    #[sdev::main(shutdown_on_signal, exit_deadline = "9min")]
    async fn main() {
        send(Signal::TERM);
        runtime::shutdown().await;
        sleep(LATER).await;
        send(Signal::TERM);
        pending().await
    }
    isolated(|| {
        block(Signal::TERM);
        assert_eq!(fork(main).wait().status.signal(), Some(libc::SIGTERM));
    });
}

#[test]
fn an_ignored_signal_stays_ignored_unless_a_listener_asks_for_it() {
    #[sdev::main(shutdown_on_signal)]
    async fn main() -> ExitCode {
        send(Signal::INT);
        let mut explicit = Signals::new([Signal::INT]).unwrap();
        for _ in 0..2 {
            send(Signal::INT);
            explicit.recv().await.unwrap();
        }
        sleep(Duration::from_millis(20)).await;
        println!("still running");
        send(Signal::TERM);
        pending().await
    }
    isolated(|| {
        support::ignore_signal(libc::SIGINT);
        let output = fork(main).wait();
        assert_eq!((output.status.code(), &*output.stdout), (Some(0), &b"still running\n"[..]));
    });
}

#[test]
fn a_program_under_nohup_outlives_a_hangup_unless_it_listens_for_one() {
    #[sdev::main(shutdown_on_signal)]
    async fn main() -> ExitCode {
        send(Signal::HUP);
        let mut explicit = Signals::new([Signal::HUP]).unwrap();
        send(Signal::HUP);
        explicit.recv().await.unwrap();
        drop(explicit);
        send(Signal::HUP);
        sleep(Duration::from_millis(20)).await;
        ExitCode::from(7)
    }
    isolated(|| {
        support::ignore_signal(libc::SIGHUP);
        assert_eq!(fork(main).wait().status.code(), Some(7));
    });
}
