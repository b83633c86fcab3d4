//! Notifications while the manager's socket is full.

use std::io::ErrorKind;
use std::os::unix::net::UnixDatagram;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use sdev::runtime::Builder;
use sdev::time::sleep;
use sdev::{Priority, service, task};

use crate::manager::{Manager, PING, assert_success, set_variable, unmanaged};
use crate::support::{capture_logs, context_switches, cpu_time, fork};

pub const MOMENT: Duration = Duration::from_millis(100);

pub fn full_manager() -> Manager {
    let manager = Manager::new().in_charge();
    manager.fill();
    manager
}

/// Runs the loop until the thread has ended.
pub async fn join<T>(thread: JoinHandle<T>) -> T {
    while !thread.is_finished() {
        sleep(Duration::from_millis(2)).await;
    }
    thread.join().unwrap()
}

#[test]
fn the_loop_sleeps_on_and_sends_in_order_once_there_is_room() {
    unmanaged(|| {
        let manager = full_manager();
        let run = Builder::new().run(async {
            service::ready().unwrap();
            service::store_fd("pipe", std::io::pipe().unwrap().0).unwrap();
            service::stopping().unwrap();
            let (cpu, switches) = (cpu_time(), context_switches());
            sleep(5 * MOMENT).await;
            assert!(cpu_time() - cpu < MOMENT && context_switches() - switches < 10);

            let reader = thread::spawn(move || [(); 3].map(|()| manager.next_with_fds()));
            let received = join(reader).await.map(|(text, fds)| format!("{text} {}", fds.len()));
            assert_eq!(received, ["READY=1 0", "FDSTORE=1\nFDNAME=pipe 1", "STOPPING=1 0"]);
            assert!(!sdev::runtime::dump().contains("notifications"));
        });
        run.unwrap();
    });
}

#[test]
fn an_urgent_busy_task_does_not_hold_ready_back() {
    unmanaged(|| {
        let manager = full_manager();
        let run = Builder::new().run(async {
            service::ready().unwrap();
            let busy = task::Builder::new().priority(Priority::new(i64::MIN)).spawn(async {
                let reader = thread::spawn(move || manager.next());
                while !reader.is_finished() {
                    task::yield_now().await;
                }
                reader.join().unwrap()
            });
            assert_eq!(busy.await.unwrap(), "READY=1");
        });
        run.unwrap();
    });
}

#[test]
fn the_loop_sends_what_a_thread_without_one_left() {
    unmanaged(|| {
        let manager = full_manager();
        let run = Builder::new().run(async {
            thread::spawn(service::ready).join().unwrap().unwrap();
            assert_eq!(join(thread::spawn(move || manager.next())).await, "READY=1");
        });
        run.unwrap();
    });
}

#[test]
fn what_was_said_before_the_loop_ran_is_sent_when_it_does() {
    unmanaged(|| {
        let manager = full_manager();
        service::ready().unwrap();
        assert_eq!(sdev::block_on(join(thread::spawn(move || manager.next()))), "READY=1");
        assert!(sdev::event::Loop::existing_thread_default().is_none());
    });
}

#[test]
fn equal_notifications_merge_but_each_reload_is_answered() {
    unmanaged(|| {
        let manager = full_manager();
        let run = Builder::new().run(async {
            for round in 1..=1000 {
                service::ready().unwrap();
                service::status(round).unwrap();
                service::extend_timeout(Duration::from_micros(round)).unwrap();
            }
            service::reloading().unwrap();
            service::ready().unwrap();
            service::stopping().unwrap();
            let mut received = join(thread::spawn(move || manager.until("STOPPING=1"))).await;
            assert!(received.remove(3).starts_with("RELOADING=1\n"));
            assert_eq!(received, ["READY=1", "STATUS=1000", "EXTEND_TIMEOUT_USEC=1000", "READY=1"]);
        });
        run.unwrap();
    });
}

#[test]
fn a_full_queue_says_so_and_still_takes_ready() {
    const BOUND: usize = 16_384;
    unmanaged(|| {
        let manager = full_manager();
        let run = Builder::new().run(async {
            (0..BOUND).for_each(|number| service::remove_stored_fds(&number.to_string()).unwrap());
            let error = service::remove_stored_fds("one more").unwrap_err();
            assert_eq!(error.kind(), ErrorKind::QuotaExceeded);
            assert!(error.to_string().contains("16384 notifications wait"), "{error}");
            service::ready().unwrap();

            let expected = (0..BOUND).map(|number| format!("FDSTOREREMOVE=1\nFDNAME={number}"));
            let received = join(thread::spawn(move || manager.until("READY=1"))).await;
            assert_eq!(received, expected.collect::<Vec<_>>());
        });
        run.unwrap();
    });
}

#[test]
fn pings_do_not_pile_up() {
    unmanaged(|| {
        let manager = full_manager();
        set_variable("WATCHDOG_USEC", "20000");
        let run = Builder::new().run(async {
            service::ready().unwrap();
            sleep(5 * MOMENT).await;
            // The loop stands still meanwhile, so nothing new is due until all the room is there.
            assert_eq!(manager.drain(), [""; 0]);
            service::stopping().unwrap();
            assert_eq!(manager.drain(), ["READY=1", "STOPPING=1"]);
            assert_eq!(join(thread::spawn(move || manager.next())).await, PING);
        });
        run.unwrap();
    });
}

#[test]
fn a_program_that_ends_waits_for_room() {
    #[sdev::main]
    async fn main() {
        service::ready().unwrap();
        service::stopping().unwrap();
        println!("returning");
    }

    unmanaged(|| {
        let manager = full_manager();
        let program = fork(main);
        program.wait_for_output("returning");
        thread::sleep(MOMENT);
        assert_eq!(manager.until("STOPPING=1"), ["READY=1"]);
        assert_success(program.wait());
    });
}

#[test]
fn a_manager_that_never_reads_delays_the_end_only_so_long() {
    unmanaged(|| {
        let (_manager, logs, start) = (full_manager(), capture_logs(), Instant::now());
        Builder::new().exit_deadline(MOMENT).run(async { service::ready().unwrap() }).unwrap();
        assert!(start.elapsed() >= MOMENT);
        assert!(logs.contains("read no notifications for 100ms"));
    });
}

#[test]
fn a_manager_that_goes_away_is_logged_and_no_longer_waited_for() {
    unmanaged(|| {
        let (mut manager, logs) = (full_manager(), capture_logs());
        let run = Builder::new().run(async {
            service::ready().unwrap();
            manager.socket = UnixDatagram::unbound().unwrap();
            while !logs.contains("cannot send READY") {
                sleep(Duration::from_millis(2)).await;
            }
            assert!(!sdev::runtime::dump().contains("notifications"));
        });
        run.unwrap();
    });
}

#[test]
fn a_forked_child_does_not_repeat_what_waits_in_its_parent() {
    unmanaged(|| {
        let manager = full_manager();
        service::ready().unwrap();
        manager.drain();
        assert_success(crate::support::fork_in_use(|| service::status("child")).wait());
        service::stopping().unwrap();
        assert_eq!(manager.drain(), ["STATUS=child", "READY=1", "STOPPING=1"]);
    });
}

#[test]
fn a_burst_of_stores_and_removals_reaches_a_manager_that_reads() {
    unmanaged(|| {
        let manager = full_manager();
        let program = fork(|| {
            let run = Builder::new().run(async {
                for name in (0..900).map(|number| number.to_string()) {
                    service::store_fd(&name, std::io::stderr()).unwrap();
                    service::remove_stored_fds(&name).unwrap();
                }
                println!("returning");
            });
            run.unwrap();
        });
        program.wait_for_output("returning");
        for number in 0..900 {
            let (text, fds) = manager.next_with_fds();
            assert_eq!((text, fds.len()), (format!("FDSTORE=1\nFDNAME={number}"), 1));
            assert_eq!(manager.next(), format!("FDSTOREREMOVE=1\nFDNAME={number}"));
        }
        assert_success(program.wait());
    });
}

#[test]
fn of_two_extensions_the_later_end_wins_within_its_phase() {
    unmanaged(|| {
        let manager = full_manager();
        let extend = |seconds| service::extend_timeout(Duration::from_secs(seconds)).unwrap();
        [5, 600, 5].into_iter().for_each(extend);
        service::ready().unwrap();
        extend(7);
        service::stopping().unwrap();
        let received = sdev::block_on(join(thread::spawn(move || manager.until("STOPPING=1"))));
        let expected = ["EXTEND_TIMEOUT_USEC=600000000", "READY=1", "EXTEND_TIMEOUT_USEC=7000000"];
        assert_eq!(received, expected);
    });
}

#[test]
fn a_reload_that_is_sent_as_a_field_is_answered_too() {
    unmanaged(|| {
        let manager = full_manager();
        service::ready().unwrap();
        service::notify(&[("RELOADING", "1")]).unwrap();
        service::ready().unwrap();
        service::stopping().unwrap();
        let received = sdev::block_on(join(thread::spawn(move || manager.until("STOPPING=1"))));
        assert_eq!(received, ["READY=1", "RELOADING=1", "READY=1"]);
    });
}

#[test]
fn a_blocking_job_leaves_its_notifications_to_the_loop_that_started_it() {
    unmanaged(|| {
        let manager = full_manager();
        sdev::block_on(async {
            task::spawn_blocking(service::ready).await.unwrap().unwrap();
            assert_eq!(join(thread::spawn(move || manager.next())).await, "READY=1");
        });
    });
}

#[test]
fn notifications_that_no_loop_is_left_to_send_are_told_of() {
    unmanaged(|| {
        let _manager = full_manager();
        let notifier = thread::spawn(|| (capture_logs(), service::ready().unwrap()));
        let (logs, ()) = notifier.join().unwrap();
        assert!(logs.contains("notifications unsent to the service manager: 1"));
    });
}
