//! Children where a sandbox refuses pidfds, or some of the calls on them.

use std::cell::Cell;
use std::future::poll_fn;
use std::os::unix::process::ExitStatusExt;
use std::pin::pin;
use std::process::Stdio;
use std::rc::Rc;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use rustix::process::{WaitOptions, wait};
use sdev::process::{Change, Child};
use sdev::signal::{Signal, Signals};
use sdev::time::{sleep, timeout};

use crate::dropping::{all_reaped, held_child};
use crate::sandboxes::{in_each_sandbox, in_sandboxes_with_waitid, refuse_pidfds};
use crate::support::{self, single_threaded};
use crate::{block_until_ended, shell, sleeper};

fn caught_signals() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status.lines().find(|line| line.starts_with("SigCgt")).unwrap().to_owned()
}

/// A zombie that is older than any later child, so the kernel names it first.
fn foreign_zombie() -> std::process::Child {
    let child = std::process::Command::new("false").spawn().unwrap();
    while support::zombies() == 0 {
        std::thread::sleep(Duration::from_millis(1));
    }
    child
}

#[test]
fn a_child_is_awaited_and_leaves_nothing_behind() {
    in_each_sandbox(|| {
        let before = (support::open_descriptors(), caught_signals());
        let status = sdev::block_on(shell("sleep 0.02; exit 42").status()).unwrap();
        assert_eq!(status.code(), Some(42));
        assert_eq!((support::open_descriptors(), caught_signals()), before);
        assert_eq!((support::children(), support::threads()), (0, 1));
    });
}

#[test]
fn a_child_is_stopped_continued_and_ended_by_signals() {
    in_each_sandbox(|| {
        sdev::block_on(async {
            let mut child = sleeper().spawn().unwrap();
            assert!(timeout(Duration::from_millis(5), child.wait()).await.is_err());
            assert_eq!(child.try_wait().unwrap(), None);
            child.signal(Signal::STOP).unwrap();
            assert_eq!(child.next_change().await.unwrap(), Change::Stopped(Signal::STOP));
            child.signal(Signal::CONT).unwrap();
            assert_eq!(child.next_change().await.unwrap(), Change::Continued);
            child.signal(Signal::TERM).unwrap();
            assert_eq!(child.wait().await.unwrap().signal(), Some(libc::SIGTERM));
            assert_eq!(child.signal(Signal::TERM).unwrap_err().raw_os_error(), Some(libc::ESRCH));
        });
    });
}

#[test]
fn dropped_children_are_killed_on_request_and_reaped() {
    in_each_sandbox(|| {
        let (early, early_hold) = held_child();
        drop(early);
        sdev::block_on(async {
            let (late, late_hold) = held_child();
            drop((late, sleeper().spawn().unwrap()));
            sleep(Duration::from_millis(5)).await;
            drop((early_hold, late_hold));
            all_reaped().await;
        });
    });
}

#[test]
fn children_that_end_together_are_all_found_and_nobody_elses_is_reaped() {
    in_each_sandbox(|| {
        let mut foreign = foreign_zombie();
        // Their signals merge into one.
        support::block(Signal::CHLD);
        sdev::block_on(async {
            let mut listener = Signals::new([Signal::CHLD]).unwrap();
            let start =
                |code| shell(&format!("read go; exit {code}")).stdin(Stdio::piped()).spawn();
            let mut children: Vec<_> = (0..40).map(|code| start(code).unwrap()).collect();
            let holds: Vec<_> = children.iter_mut().map(|child| child.stdin.take()).collect();
            let mut all = pin!(try_join_all(children.iter_mut().map(Child::wait)));
            assert!(timeout(Duration::from_millis(5), &mut all).await.is_err());
            drop(holds);
            while support::zombies() < 41 {
                std::thread::sleep(Duration::from_millis(1));
            }
            assert!(all.await.unwrap().iter().map(|status| status.code().unwrap()).eq(0..40));
            listener.recv().await.unwrap();
        });
        assert_eq!(foreign.wait().unwrap().code(), Some(1));
    });
}

#[test]
fn a_child_that_someone_else_reaped_is_never_signalled() {
    in_sandboxes_with_waitid(|| {
        let mut child = shell("exit 9").process_group(0).spawn().unwrap();
        wait(WaitOptions::empty()).unwrap();
        // A call by number would fail with this in place of `ESRCH`.
        support::fail_system_call(libc::SYS_kill, libc::EDOM);
        for refused in [child.signal(Signal::TERM), child.signal_group(Signal::TERM)] {
            assert_eq!(refused.unwrap_err().raw_os_error(), Some(libc::ESRCH));
        }
        match sdev::block_on(child.wait()) {
            Ok(status) => assert_eq!(status.code(), Some(9)),
            Err(error) => assert!(error.to_string().contains("status was lost"), "{error}"),
        }
    });
}

#[test]
fn waiters_whose_children_others_reap_are_told_although_the_signals_merge() {
    for kernel_reaps in [false, true] {
        single_threaded(|| {
            refuse_pidfds();
            if kernel_reaps {
                support::ignore_signal(libc::SIGCHLD);
            }
            support::block(Signal::CHLD);
            let _still_running = sleeper().spawn().unwrap();
            let (mut children, holds): (Vec<_>, Vec<_>) = (0..5).map(|_| held_child()).unzip();
            sdev::block_on(async {
                let tasks =
                    children.drain(..).map(|mut it| sdev::spawn(async move { it.wait().await }));
                let all = join_all(tasks);
                sdev::task::yield_now().await;
                drop(holds);
                while support::children() > 1 {
                    wait(WaitOptions::NOHANG).unwrap();
                }
                for result in all.await {
                    assert!(result.unwrap().unwrap_err().to_string().contains("status was lost"));
                }
            });
        });
    }
}

#[test]
fn a_wait_moves_to_another_thread_and_outlives_its_first_loop() {
    single_threaded(|| {
        refuse_pidfds();
        let (mut child, hold) = held_child();
        let mut waiting = Box::pin(async move { child.wait().await });
        let first = std::thread::spawn(move || {
            assert!(sdev::block_on(async { futures::poll!(&mut waiting) }).is_pending());
            waiting
        });
        let mut waiting = first.join().unwrap();
        sdev::block_on(async {
            assert!(futures::poll!(&mut waiting).is_pending());
            drop(hold);
            assert!(waiting.await.unwrap().success());
        });
    });
}

#[test]
fn a_child_is_awaited_with_no_descriptor_to_spare_and_the_loop_rests_once_there_are_some() {
    single_threaded(|| {
        refuse_pidfds();
        let logs = support::capture_logs();
        sdev::block_on(async {
            let mut lasting = sleeper().spawn().unwrap();
            let (mut child, hold) = held_child();
            let (mut waiting, mut ending) = (pin!(lasting.wait()), pin!(child.wait()));
            let limit = support::spare_descriptors(0);
            assert!(futures::poll!(&mut waiting).is_pending());
            assert!(futures::poll!(&mut ending).is_pending());
            drop(hold);
            assert!(ending.await.unwrap().success());
            assert!(logs.contains("SIGCHLD cannot be heard"));
            drop(limit);
            let before = support::context_switches();
            assert!(timeout(Duration::from_millis(600), waiting).await.is_err());
            assert!(support::context_switches() - before < 8);
        });
    });
}

#[test]
fn a_starved_waiter_holds_up_no_other() {
    single_threaded(|| {
        refuse_pidfds();
        sdev::block_on(async {
            let ((mut neglected, first_hold), (mut child, hold)) = (held_child(), held_child());
            let pids = [neglected.id(), child.id()];
            let mut never_polled_again = pin!(neglected.wait());
            assert!(futures::poll!(&mut never_polled_again).is_pending());
            let task = sdev::spawn(async move { child.wait().await });
            sdev::task::yield_now().await;
            support::block(Signal::CHLD);
            for (hold, pid) in [first_hold, hold].into_iter().zip(pids) {
                drop(hold);
                block_until_ended(pid);
            }
            assert!(task.await.unwrap().unwrap().success());
        });
    });
}

/// Has many tasks wait for a child each, ends those one by one, and counts the tasks' polls.
fn polls_for_each_of(children: usize, next_change: bool) -> usize {
    let polls = Rc::new(Cell::new(0));
    sdev::block_on(async {
        let start = |_| {
            let ((mut child, hold), polls) = (held_child(), Rc::clone(&polls));
            let mut wait = Box::pin(async move {
                match next_change {
                    true => assert!(matches!(child.next_change().await, Ok(Change::Ended(_)))),
                    false => assert!(child.wait().await.unwrap().success()),
                }
            });
            let task = sdev::spawn(poll_fn(move |cx| {
                polls.set(polls.get() + 1);
                wait.as_mut().poll(cx)
            }));
            (task, hold)
        };
        let waiters: Vec<_> = (0..children).map(start).collect();
        sdev::task::yield_now().await;
        for (task, hold) in waiters {
            drop(hold);
            task.await.unwrap();
        }
    });
    polls.get() / children
}

#[test]
fn the_end_of_one_child_among_many_does_not_wake_the_other_waiters() {
    // Waking all each time would make that 150. A slow machine gives timers time for a few rounds.
    const MOST: usize = 15;
    single_threaded(|| assert!(polls_for_each_of(300, true) < MOST));
    single_threaded(|| {
        refuse_pidfds();
        assert!(polls_for_each_of(300, false) < MOST);
    });
}

#[test]
fn a_waiting_loop_comes_to_rest_after_the_signal_of_a_child_that_is_not_its_own() {
    single_threaded(|| {
        refuse_pidfds();
        sdev::block_on(async {
            let mut child = sleeper().spawn().unwrap();
            let mut waiting = pin!(child.wait());
            assert!(futures::poll!(&mut waiting).is_pending());
            let mut foreign = foreign_zombie();
            let before = support::context_switches();
            assert!(timeout(Duration::from_millis(200), waiting).await.is_err());
            assert!(support::context_switches() - before < 8);
            foreign.wait().unwrap();
        });
    });
}
