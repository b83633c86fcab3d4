//! The pool for blocking work.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{RwLock, mpsc};
use std::thread;
use std::time::Duration;

use futures::future::join_all;
use sdev::task::spawn_blocking;
use sdev::time::{self, sleep, timeout};

use crate::support::{fail_system_call, isolated, on_drop, threads};

const MOMENT: Duration = Duration::from_millis(20);

fn wait_until(done: impl Fn() -> bool) {
    while !done() {
        thread::sleep(MOMENT);
    }
}

fn forbid_threads() {
    fail_system_call(libc::SYS_clone3, libc::EAGAIN);
    fail_system_call(libc::SYS_clone, libc::EAGAIN);
}

/// The mask of the thread that has this directory in /proc.
fn blocked_signals(thread: &str) -> u64 {
    let status = std::fs::read_to_string(format!("{thread}/status")).unwrap();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigBlk:")).unwrap();
    u64::from_str_radix(mask.trim(), 16).unwrap()
}

#[sdev::test]
async fn the_loop_runs_while_a_job_blocks() {
    let (sender, receiver) = mpsc::channel();
    let job = spawn_blocking(move || receiver.recv().unwrap());
    sleep(MOMENT).await;
    assert!(!job.is_finished());
    sender.send(7).unwrap();
    assert_eq!(job.await.unwrap(), 7);
}

#[sdev::test]
async fn a_panic_reaches_the_handle() {
    let error = spawn_blocking(|| panic!("in a job")).await.unwrap_err();
    assert_eq!(error.into_panic().downcast_ref(), Some(&"in a job"));
}

#[sdev::test]
#[should_panic = "detached job"]
async fn a_panic_that_no_handle_takes_fails_the_test() {
    let (sender, receiver) = mpsc::channel::<()>();
    drop(spawn_blocking(move || receiver.recv().expect("detached job")));
    drop(sender);
    sleep(Duration::from_secs(60)).await;
}

#[test]
fn one_thread_serves_jobs_in_turn_and_ends_when_idle() {
    isolated(|| {
        let before = threads();
        for round in 0..2 {
            for _ in 0..200 {
                assert_eq!(sdev::block_on(spawn_blocking(move || round)).unwrap(), round);
            }
            assert_eq!(threads(), before + 1);
            wait_until(|| threads() == before);
        }
    });
}

#[test]
fn jobs_beyond_the_bound_wait_and_can_be_aborted() {
    static GATE: RwLock<()> = RwLock::new(());
    static STARTED: AtomicUsize = AtomicUsize::new(0);
    isolated(|| {
        let (before, closed) = (threads(), GATE.write().unwrap());
        let job = || {
            STARTED.fetch_add(1, SeqCst);
            drop(GATE.read());
        };
        let jobs: Vec<_> = (0..514).map(|_| spawn_blocking(job)).collect();
        wait_until(|| STARTED.load(SeqCst) == 512);
        assert_eq!(threads(), before + 512);
        jobs[0].abort();
        jobs[512].abort();
        drop(closed);
        for (at, result) in sdev::block_on(join_all(jobs)).into_iter().enumerate() {
            assert_eq!(result.is_err(), at == 512);
        }
        assert_eq!(STARTED.load(SeqCst), 513);
    });
}

#[test]
fn failure_to_start_the_first_thread_is_an_error() {
    isolated(|| {
        forbid_threads();
        let error = sdev::block_on(spawn_blocking(|| ())).unwrap_err();
        assert!(
            !error.is_panic() && error.to_string().contains("cannot start a thread"),
            "{error}"
        );
        let error = sdev::block_on(sdev::net::lookup_host("localhost:1")).unwrap_err().to_string();
        assert!(error.contains("localhost") && error.contains("cannot start a thread"), "{error}");
    });
}

#[test]
fn a_job_that_gets_no_further_thread_waits_for_one_that_there_is() {
    isolated(|| {
        let (sender, receiver) = mpsc::channel();
        let first = spawn_blocking(move || receiver.recv().unwrap());
        forbid_threads();
        let second = spawn_blocking(|| 2);
        sender.send(1).unwrap();
        assert_eq!(sdev::block_on(async { first.await.unwrap() + second.await.unwrap() }), 3);
    });
}

#[test]
fn idle_threads_block_signals_but_jobs_and_so_their_children_have_the_callers_mask() {
    isolated(|| {
        let ours = blocked_signals("/proc/thread-self");
        let job =
            spawn_blocking(|| (blocked_signals("/proc/thread-self"), rustix::thread::gettid()));
        let (in_job, id) = sdev::block_on(job).unwrap();
        let idle = blocked_signals(&format!("/proc/self/task/{}", id.as_raw_nonzero()));
        assert_eq!((in_job, blocked_signals("/proc/thread-self")), (ours, ours));
        for signal in [libc::SIGHUP, libc::SIGTERM, libc::SIGCHLD, libc::SIGRTMAX()] {
            assert_ne!(idle & 1 << (signal - 1), 0);
        }
    });
}

#[test]
fn a_forked_child_gets_a_pool_of_its_own_although_the_parents_is_busy() {
    isolated(|| {
        let waker = sdev::block_on(std::future::poll_fn(|cx| cx.waker().clone().into()));
        let (running, started) = mpsc::channel();
        spawn_blocking(move || {
            running.send(()).unwrap();
            loop {
                waker.wake_by_ref();
            }
        });
        started.recv().unwrap();
        for _ in 0..20 {
            sdev::block_on(spawn_blocking(|| ())).unwrap();
            let child =
                crate::support::fork_in_use(|| sdev::block_on(spawn_blocking(|| ()))).wait();
            assert!(child.status.success(), "{child:?}");
        }
    });
}

#[sdev::test(start_paused = true)]
async fn paused_time_stands_still_until_the_result_is_seen() {
    let (start, hour) = (time::now(), Duration::from_secs(3600));
    timeout(hour, spawn_blocking(|| thread::sleep(MOMENT))).await.unwrap().unwrap();
    for _ in 0..500 {
        timeout(hour, spawn_blocking(|| ())).await.unwrap().unwrap();
    }
    assert_eq!(time::now(), start);
    drop(spawn_blocking(|| thread::sleep(MOMENT)));
    sleep(hour).await;
    assert!(time::now() >= start + hour);
}

#[test]
fn a_panic_that_no_handle_takes_is_logged_also_when_the_loop_is_gone() {
    struct Hear(mpsc::Sender<String>);
    impl log::Log for Hear {
        fn enabled(&self, _: &log::Metadata<'_>) -> bool {
            true
        }
        fn log(&self, record: &log::Record<'_>) {
            self.0.send(record.args().to_string()).unwrap();
        }
        fn flush(&self) {}
    }
    isolated(|| {
        let (log, lines) = mpsc::channel();
        log::set_logger(Box::leak(Box::new(Hear(log)))).unwrap();
        log::set_max_level(log::LevelFilter::Error);
        let (sender, receiver) = mpsc::channel::<()>();
        sdev::block_on(async { drop(spawn_blocking(move || receiver.recv().expect("late job"))) });
        drop(sender);
        assert!(lines.recv_timeout(Duration::from_secs(20)).unwrap().contains("late job"));
    });
}

#[test]
fn a_result_that_is_slow_to_drop_keeps_no_other_job_waiting() {
    isolated(|| {
        let ((finish, may_finish), (dropping, is_dropping)) = (mpsc::channel(), mpsc::channel());
        let (release, released) = mpsc::channel::<()>();
        drop(spawn_blocking(move || {
            may_finish.recv().unwrap();
            on_drop(move || {
                dropping.send(()).unwrap();
                released.recv().unwrap_err();
            })
        }));
        finish.send(()).unwrap();
        is_dropping.recv().unwrap();
        let other = sdev::block_on(timeout(Duration::from_secs(20), spawn_blocking(|| 7)));
        assert_eq!(other.unwrap().unwrap(), 7);
        drop(release);
    });
}

#[test]
fn a_panic_in_the_drop_of_a_result_leaves_its_thread_fit_for_the_next_job() {
    isolated(|| {
        let (finish, may_finish) = mpsc::channel::<()>();
        let main = async {
            drop(spawn_blocking(move || (may_finish.recv(), on_drop(|| panic!("in drop")))));
            drop(finish);
            std::future::pending::<()>().await;
        };
        let (before, builder) = (threads(), sdev::runtime::Builder::new().exit_on_panic(true));
        let panic = catch_unwind(AssertUnwindSafe(|| builder.run(main))).unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&"in drop"));
        sdev::block_on(spawn_blocking(|| ())).unwrap();
        assert_eq!(threads(), before + 1);
    });
}
