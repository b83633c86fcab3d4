//! Runs each scenario over and over, failing its first system call, then its second, and so on.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use libc::*;

use crate::injector::{Fault, struck, supervise};
use crate::scenarios::{self, Scenario};
use crate::services;
use crate::support::{self, single_threaded_within};

/// A shortage passes. A sandbox goes on refusing.
const FAULTS: [(i32, bool); 7] = [
    (EMFILE, false),
    (ENOMEM, false),
    (ENOSPC, false),
    (EINTR, false),
    (EPERM, false),
    (EPERM, true),
    (ENOSYS, true),
];

fn signal_state() -> Vec<String> {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap();
    let lines =
        status.lines().filter(|line| line.starts_with("SigBlk") || line.starts_with("SigCgt"));
    lines.map(str::to_owned).collect()
}

/// Once the fault is over, a running loop reaps what it could not before.
pub fn reap() {
    while rustix::process::waitid(rustix::process::WaitId::All, PEEK).is_ok() {
        sdev::block_on(sdev::time::sleep(Duration::from_millis(1)));
    }
}

/// A thread of the pool may still be in a job, or hold the loop's eventfd to wake it.
fn expect_descriptors(count: usize) {
    let start = Instant::now();
    while support::open_descriptors() != count {
        assert!(start.elapsed() < Duration::from_secs(20), "a descriptor has leaked");
        std::thread::sleep(Duration::from_millis(1));
    }
}

const PEEK: rustix::process::WaitIdOptions =
    rustix::process::WaitIdOptions::from_bits_retain((WEXITED | WNOHANG | WNOWAIT) as u32);

/// `expected` are calls that the scenario is there to reach.
fn sweep(scenario: Scenario, expected: &'static [c_long]) {
    sweep_in(|| Ok(()), scenario, expected);
}

/// As [`sweep`], in surroundings that `prepare` makes once.
pub fn sweep_in(prepare: fn() -> io::Result<()>, scenario: Scenario, expected: &'static [c_long]) {
    single_threaded_within(Duration::from_secs(600), || {
        // A manager that runs the tests themselves is to hear nothing of this.
        for name in ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "CPU_PRESSURE_WATCH"] {
            support::set_env(name, None::<&str>);
        }
        match prepare() {
            Ok(()) => supervise(move || fail_each_call(scenario, expected)),
            Err(error) => support::skip(&format!("cannot prepare its surroundings: {error}")),
        }
    });
}

fn fail_each_call(scenario: Scenario, expected: &[c_long]) {
    let descriptors = support::open_descriptors();
    scenario().unwrap();
    reap();
    let signals = signal_state();
    let (mut reached, mut runs) = (BTreeSet::new(), 0);
    for (errno, lasting) in FAULTS {
        for position in 0.. {
            let result = Fault { position, errno, lasting }.during(scenario);
            let Some(call) = struck() else {
                result.unwrap();
                break;
            };
            if let Err(error) = result {
                // Scenarios try again, so only the loop's own failure ends one early.
                let is_final = [
                    "cannot start the",
                    "cannot run the",
                    "cannot feed the",
                    "cannot make a socket for",
                ];
                let text = error.to_string();
                assert!(lasting || is_final.iter().any(|it| text.starts_with(it)), "{text}");
            }
            if call == SYS_rt_sigaction {
                // A disposition that could not be restored is by the next listener.
                scenario().unwrap();
                // A child that ends quickly is awaited without one.
                drop(sdev::signal::Signals::new([sdev::signal::Signal::CHLD]).unwrap());
            }
            reap();
            expect_descriptors(descriptors);
            assert_eq!(signal_state(), signals);
            reached.insert(call);
            runs += 1;
        }
    }
    println!("{runs} faults in the system calls {reached:?}");
    let missed: Vec<_> = expected.iter().filter(|call| !reached.contains(call)).collect();
    assert!(missed.is_empty(), "the system calls {missed:?} were never reached");
}

#[test]
fn timers_and_the_start_of_a_loop() {
    let calls = &[SYS_epoll_create1, SYS_eventfd2, SYS_timerfd_create, SYS_timerfd_settime];
    sweep(scenarios::timers, calls);
}

#[test]
fn pipes() {
    sweep(scenarios::pipes, &[SYS_epoll_ctl, SYS_read, SYS_write]);
}

#[test]
fn tcp() {
    sweep(scenarios::tcp, &[SYS_socket, SYS_bind, SYS_listen, SYS_accept4, SYS_connect]);
}

#[test]
fn datagrams_and_unix_sockets() {
    sweep(scenarios::datagrams, &[SYS_socketpair, SYS_sendto, SYS_recvfrom]);
}

#[test]
fn sockets_by_path_and_slices() {
    sweep(scenarios::sockets_by_path, &[SYS_bind, SYS_connect, SYS_sendmsg, SYS_readv]);
}

#[test]
fn signals() {
    sweep(scenarios::signals, &[SYS_signalfd4, SYS_rt_sigaction, SYS_write]);
}

#[test]
fn children() {
    sweep(scenarios::children, &[SYS_pidfd_open, SYS_waitid, SYS_pidfd_send_signal]);
}

#[test]
fn children_that_stop_and_lead_groups() {
    sweep(scenarios::children_that_stop_and_lead_groups, &[SYS_getpgid, SYS_signalfd4]);
}

#[test]
fn children_with_a_parent_death_signal() {
    let calls = &[SYS_clone3, SYS_clone, SYS_socketpair, SYS_waitid];
    sweep(scenarios::children_with_a_parent_death_signal, calls);
}

#[test]
fn output_and_pipes_of_children() {
    sweep(scenarios::output_and_pipes_of_children, &[SYS_read, SYS_wait4, SYS_ioctl]);
}

#[test]
fn children_without_pidfds() {
    let prepare = || {
        support::fail_system_call(SYS_pidfd_open, ENOSYS);
        Ok(())
    };
    sweep_in(prepare, scenarios::children, &[SYS_wait4, SYS_kill]);
    sweep_in(prepare, scenarios::children_that_stop_and_lead_groups, &[SYS_signalfd4, SYS_kill]);
}

#[test]
fn other_threads() {
    sweep(scenarios::other_threads, &[SYS_write]);
}

#[test]
fn file_changes() {
    sweep(scenarios::file_changes, &[SYS_inotify_init1, SYS_inotify_add_watch, SYS_read]);
}

#[test]
fn callback_sources() {
    sweep(scenarios::sources, &[SYS_signalfd4, SYS_inotify_init1, SYS_pidfd_open, SYS_waitid]);
}

#[test]
fn callback_sources_without_pidfds() {
    let prepare = || {
        support::fail_system_call(SYS_pidfd_open, ENOSYS);
        Ok(())
    };
    sweep_in(prepare, scenarios::sources, &[SYS_timerfd_settime, SYS_waitid]);
}

#[test]
fn notifications_and_the_watchdog() {
    sweep(services::notifications, &[SYS_socket, SYS_connect, SYS_sendmsg, SYS_sendto, SYS_fcntl]);
}

#[test]
fn passed_descriptors() {
    sweep_in(services::pass_descriptors, services::activation, &[SYS_getsockopt, SYS_ioctl]);
}

#[test]
fn standard_streams() {
    let calls = &[SYS_fstat, SYS_openat, SYS_fcntl, SYS_sendto, SYS_preadv2, SYS_pwritev2];
    sweep(services::standard_streams, calls);
}

#[test]
fn pressure_from_the_manager() {
    sweep(services::pressure_from_the_manager, &[SYS_connect, SYS_sendto, SYS_ppoll, SYS_read]);
}

#[test]
fn pressure_from_the_kernel() {
    // The file of a control group is open only to its owner.
    let is_open = || sdev::pressure::Monitor::new(sdev::pressure::Resource::Cpu).map(drop);
    sweep_in(is_open, services::pressure_from_the_kernel, &[SYS_fstatfs, SYS_write]);
}

#[test]
fn host_names() {
    sweep_in(services::know_one_host, services::host_names, &[SYS_openat, SYS_read]);
}
