//! The pings that `#[sdev::main]` sends by itself.

use std::time::{Duration, Instant};

use sdev::time::sleep;
use sdev::{Priority, runtime, service, task};

use crate::manager::{Manager, PING, assert_success, environment, set_variable, unmanaged};
use crate::support::{capture_logs, fork};

const PERIOD: Duration = Duration::from_millis(400);
const PERIODS: u32 = 5;

fn watchful_manager() -> Manager {
    set_variable("WATCHDOG_USEC", PERIOD.as_micros().to_string());
    Manager::new().in_charge()
}

/// Runs `main`, which spends `PERIODS` between its two notifications.
#[track_caller]
fn assert_paced(main: fn()) {
    let manager = watchful_manager();
    let start = Instant::now();
    let program = fork(main);
    manager.until("READY=1");
    let pings = manager.until("STOPPING=1");
    assert!(pings.iter().all(|text| text == PING));
    // At least one a period, and at most four.
    let most = start.elapsed().div_duration_f64(PERIOD / 4) as usize + 1;
    assert!((PERIODS as usize..=most).contains(&pings.len()), "{} pings", pings.len());
    assert_success(program.wait());
}

#[test]
fn an_idle_program_pings() {
    #[sdev::main]
    async fn main() {
        service::ready().unwrap();
        sleep(PERIODS * PERIOD).await;
        service::stopping().unwrap();
    }
    unmanaged(|| assert_paced(main));
}

#[test]
fn a_program_whose_tasks_are_always_busy_pings() {
    #[sdev::main]
    async fn main() {
        service::ready().unwrap();
        let end = Instant::now() + PERIODS * PERIOD;
        let urgent = task::Builder::new().priority(Priority::new(i64::MIN));
        let tasks = [(); 10].map(|()| {
            urgent.clone().spawn(async move {
                while Instant::now() < end {
                    task::yield_now().await;
                }
            })
        });
        futures::future::try_join_all(tasks).await.unwrap();
        service::stopping().unwrap();
    }
    unmanaged(|| assert_paced(main));
}

#[test]
fn a_long_queue_of_slow_tasks_does_not_hold_pings_back() {
    #[sdev::main]
    async fn main() {
        service::ready().unwrap();
        let slow = |_| sdev::spawn(async { std::thread::sleep(PERIOD / 20) });
        futures::future::try_join_all((0..20 * PERIODS).map(slow)).await.unwrap();
        service::stopping().unwrap();
    }
    unmanaged(|| assert_paced(main));
}

#[test]
fn pings_go_on_while_exit_hooks_run() {
    #[sdev::main]
    async fn main() {
        runtime::on_exit(Priority::NORMAL, async {
            service::ready().unwrap();
            sleep(PERIODS * PERIOD).await;
            service::stopping().unwrap();
        });
    }
    unmanaged(|| assert_paced(main));
}

#[test]
fn a_blocked_thread_does_not_ping() {
    #[sdev::main]
    async fn main() {
        service::status("blocked").unwrap();
        std::thread::sleep(2 * PERIOD);
        service::status("free").unwrap();
        sleep(PERIOD).await;
        service::stopping().unwrap();
    }

    unmanaged(|| {
        let manager = watchful_manager();
        let program = fork(main);
        manager.until("STATUS=blocked");
        assert_eq!(manager.next(), "STATUS=free");
        assert_eq!(manager.next(), PING);
        manager.until("STOPPING=1");
        assert_success(program.wait());
    });
}

#[sdev::main]
async fn do_nothing() {}

#[test]
fn the_watchdog_is_fed_unless_it_is_for_another_process() {
    unmanaged(|| {
        set_variable("WATCHDOG_USEC", "60000000");
        for manager in [Manager::new(), Manager::with_abstract_name()] {
            let manager = manager.in_charge();
            let heard = |pid: fn() -> Option<u32>| {
                let program = fork(|| {
                    pid().inspect(|pid| set_variable("WATCHDOG_PID", pid.to_string()));
                    let before = environment();
                    do_nothing();
                    assert!(environment() == before);
                });
                assert_success(program.wait());
                manager.drain()
            };
            assert_eq!(heard(|| None), [PING]);
            assert_eq!(heard(|| Some(std::process::id())), [PING]);
            assert_eq!(heard(|| Some(std::os::unix::process::parent_id())), [""; 0]);
        }
    });
}

#[test]
fn a_malformed_variable_ends_the_program_and_is_named() {
    unmanaged(|| {
        let _manager = watchful_manager();
        for (bad, good) in [("WATCHDOG_USEC", "WATCHDOG_PID"), ("WATCHDOG_PID", "WATCHDOG_USEC")] {
            for value in ["", "soon", "0", "-1", "1.5", "18446744073709551616"] {
                let program = fork(|| {
                    set_variable(bad, value);
                    do_nothing();
                });
                let output = program.wait();
                let stderr = String::from_utf8(output.stderr).unwrap();
                assert_eq!(output.status.code(), Some(1));
                assert!(stderr.contains(&format!("{bad}={value:?}")), "{stderr}");
                assert!(!stderr.contains(good), "{stderr}");
            }
        }
    });
}

#[test]
fn an_infinite_watchdog_starts_and_gets_no_pings() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        set_variable("WATCHDOG_USEC", u64::MAX.to_string());
        assert_success(fork(do_nothing).wait());
        assert_eq!(manager.drain(), [""; 0]);
    });
}

#[test]
fn pings_that_fail_are_told_of_once() {
    unmanaged(|| {
        let logs = capture_logs();
        set_variable("WATCHDOG_USEC", "10000");
        // Its socket is gone at once.
        drop(Manager::new().in_charge());
        runtime::Builder::new().run(sleep(PERIOD / 4)).unwrap();
        let [(_, warning)] = &logs.records()[..] else { panic!("{:?}", logs.records()) };
        assert!(
            warning.starts_with("cannot ping") && warning.contains("No such file"),
            "{warning}"
        );
    });
}
