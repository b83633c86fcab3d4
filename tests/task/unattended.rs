//! Work on a thread whose loop is not running is never lost, or left waiting, in silence.

use std::future::pending;
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Poll;
use std::thread;
use std::time::Duration;

use futures::{AsyncReadExt, FutureExt, StreamExt, poll};
use sdev::event::Loop;
use sdev::io::Async;
use sdev::task::{self, Handle, JoinSet, spawn_blocking};
use sdev::time::{interval, sleep, timeout};
use sdev::{block_on, runtime, spawn};

use crate::support::{capture_logs, isolated, poll_once, stderr_of, this_line};

const HOUR: Duration = Duration::from_secs(3600);
const NOT_RUNNING: &str = "loop, which is not running";
const NO_LOOP: &str = "this thread has no sdev loop";

fn socket() -> (Async<UnixStream>, UnixStream) {
    let (ours, peer) = UnixStream::pair().unwrap();
    (Async::new(ours).unwrap(), peer)
}

/// How a future that has to wait tells that nobody runs its loop.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Answer {
    Refusal,
    Warning,
    Silence,
}

/// Polls something under another executor. It is ready only if it fails, and then gives the error.
type Wait = fn() -> Poll<String>;

fn unexpected<T>(_: T) -> String {
    "it did not wait".into()
}

/// The futures that can fail.
const LEAF_WAITS: [(&str, Wait); 5] = [
    ("sleep", || poll_once(sleep(HOUR)).map(unexpected)),
    ("timeout", || poll_once(timeout(HOUR, pending::<()>())).map(unexpected)),
    ("interval", || poll_once(interval(HOUR).skip(1).next()).map(unexpected)),
    ("shutdown", || poll_once(runtime::shutdown()).map(unexpected)),
    ("socket", || poll_once(socket().0.read(&mut [0])).map(|it| it.unwrap_err().to_string())),
];

const TASK_WAITS: [(&str, Wait); 3] = [
    ("task", || poll_once(spawn(async {})).map(unexpected)),
    ("set", || poll_once(JoinSet::from_iter([async {}]).join_next()).map(unexpected)),
    ("handle", || poll_once(Handle::current().unwrap().spawn(async {})).map(unexpected)),
];

fn answer_to(wait: impl FnOnce() -> Poll<String>) -> Answer {
    let logs = capture_logs();
    let message = |panic: Box<dyn std::any::Any + Send>| Poll::Ready(*panic.downcast().unwrap());
    match catch_unwind(AssertUnwindSafe(wait)).unwrap_or_else(message) {
        Poll::Ready(error) => {
            assert!(error.contains(NO_LOOP), "{error}");
            Answer::Refusal
        }
        Poll::Pending if logs.contains(NOT_RUNNING) => Answer::Warning,
        Poll::Pending => Answer::Silence,
    }
}

/// Tries each wait twice on a new thread, after `history`, with and without an old socket alive.
#[track_caller]
fn assert_answer(waits: &[(&str, Wait)], history: fn(), expected: Answer) {
    for &(name, wait) in waits {
        for keeps_a_socket in [false, true] {
            let answers = thread::spawn(move || {
                let _old = keeps_a_socket.then(socket);
                history();
                [answer_to(wait), answer_to(wait)]
            });
            assert_eq!(answers.join().unwrap(), [expected; 2], "{name}, socket: {keeps_a_socket}");
        }
    }
}

fn run_a_runtime() {
    runtime::Builder::new().run(async {}).unwrap();
}

#[test]
fn a_wait_is_refused_on_a_thread_that_has_never_run_a_loop() {
    assert_answer(&LEAF_WAITS, || (), Answer::Refusal);
}

#[test]
fn a_wait_is_refused_after_a_runtime_has_ended() {
    assert_answer(&LEAF_WAITS, run_a_runtime, Answer::Refusal);
}

#[test]
fn a_wait_between_two_runs_gets_a_warning() {
    assert_answer(&LEAF_WAITS, || block_on(async {}), Answer::Warning);
}

#[test]
fn a_wait_for_a_task_gets_a_warning_whatever_the_thread_did_before() {
    for history in [|| (), || block_on(async {}), run_a_runtime] {
        assert_answer(&TASK_WAITS, history, Answer::Warning);
    }
}

#[test]
fn a_sleep_that_began_to_wait_in_a_run_gets_a_warning_outside_it() {
    let mut nap = sleep(HOUR);
    assert!(block_on(async { poll!(&mut nap) }).is_pending());
    assert_eq!(answer_to(|| poll_once(&mut nap).map(unexpected)), Answer::Warning);
}

#[test]
fn a_read_that_began_to_wait_in_a_run_gets_a_warning_outside_it() {
    let ((mut socket, _peer), mut buffer) = (socket(), [0]);
    let mut read = socket.read(&mut buffer);
    assert!(block_on(async { poll!(&mut read) }).is_pending());
    assert_eq!(answer_to(|| poll_once(&mut read).map(unexpected)), Answer::Warning);
}

#[test]
fn a_job_s_answer_does_not_depend_on_the_earlier_jobs_of_its_thread() {
    isolated(|| {
        let in_a_job = |job: fn() -> Answer| block_on(async { spawn_blocking(job).await.unwrap() });
        let wait = || answer_to(LEAF_WAITS[0].1);
        assert_eq!(in_a_job(wait), Answer::Refusal);
        block_on(spawn_blocking(|| block_on(async {}))).unwrap();
        assert_eq!(in_a_job(wait), Answer::Refusal);
    });
}

#[test]
fn many_waits_give_few_warnings() {
    let logs = capture_logs();
    block_on(async {});
    (0..1000).for_each(|_| assert!(poll_once(sleep(HOUR)).is_pending()));
    assert!((1..=20).contains(&logs.containing(NOT_RUNNING).len()));
}

#[test]
fn a_wait_that_got_a_warning_ends_when_the_loop_runs_later() {
    let (logs, (mut socket, mut peer)) = (capture_logs(), socket());
    let _event_loop = Loop::thread_default().unwrap();
    let (mut buffer, mut nap) = ([0], sleep(Duration::from_millis(50)));
    let mut read = socket.read(&mut buffer);
    assert!(poll_once(&mut read).is_pending() && logs.contains(NOT_RUNNING));
    let _ = poll_once(&mut nap);
    peer.write_all(b"!").unwrap();
    block_on(nap);
    assert_eq!(block_on(read).unwrap(), 1);
}

#[test]
fn spawning_and_peeking_before_the_loop_runs_work_without_a_word() {
    let logs = capture_logs();
    assert!(sleep(HOUR).now_or_never().is_none() && runtime::shutdown().now_or_never().is_none());
    assert!(socket().0.read(&mut [0]).now_or_never().is_none());
    let (mut local, handle) = (spawn(async { 1 }), Handle::current().unwrap());
    let mut remote = handle.spawn(async { 2 });
    assert!((&mut local).now_or_never().is_none() && (&mut remote).now_or_never().is_none());
    assert_eq!(block_on(async { local.await.unwrap() + remote.await.unwrap() }), 3);
    assert_eq!(logs.records(), []);
}

#[test]
fn the_executor_of_a_loop_that_drives_ours_by_its_descriptor_can_await_our_futures() {
    async fn drive(event_loop: Loop) -> std::io::Result<()> {
        let descriptor = event_loop.as_fd().try_clone_to_owned()?;
        // SAFETY: an `OwnedFd` keeps its descriptor open, and never swaps it.
        let descriptor = unsafe { tokio::io::unix::AsyncFd::register(descriptor) }?;
        loop {
            let mut pending = event_loop.prepare()?;
            if !pending {
                descriptor.readable().await?.clear_ready();
                pending = event_loop.wait(Some(Duration::ZERO))?;
            }
            if pending {
                event_loop.dispatch()?;
            }
        }
    }
    isolated(|| {
        let (logs, moment) = (capture_logs(), Duration::from_millis(2));
        let ours = async {
            sleep(moment).await;
            let (mut socket, mut peer) = socket();
            let writer = spawn(sleep(moment).map(move |()| peer.write_all(b"!").map(|()| peer)));
            socket.read_exact(&mut [0]).await.unwrap();
            writer.await.unwrap().unwrap();
            let from_a_job = || Handle::current().unwrap().spawn(async { 7 }).blocking_join();
            let sum = spawn_blocking(from_a_job).await.unwrap().unwrap();
            spawn(async { runtime::exit(0) });
            runtime::shutdown().await;
            sum
        };
        let tokio = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
        // The driver goes on being polled until the loop has finished, when it fails.
        let driver = drive(Loop::thread_default().unwrap());
        let (_finished, sum) = tokio.block_on(futures::future::join(driver, ours));
        assert_eq!((sum, logs.records()), (7, vec![]));
    });
}

#[test]
fn a_thread_that_ends_names_the_tasks_that_never_ran() {
    isolated(|| {
        let stderr = stderr_of(|| {
            let thread = thread::spawn(|| {
                block_on(async { spawn(pending::<()>()).now_or_never() });
                block_on(async {});
                task::Builder::new().name("aborted").spawn(async {}).abort();
                let (_, line) = (task::Builder::new().name("lost").spawn(async {}), this_line());
                eprintln!("expected: {line}");
            });
            thread.join().unwrap();
        });
        let (expected, warning) = stderr.split_once('\n').unwrap();
        let line = expected.strip_prefix("expected: ").unwrap();
        assert!(
            warning.contains(&format!("never ran: task \"lost\" spawned at {line}")),
            "{stderr}"
        );
        assert_eq!(warning.matches("spawned at").count(), 1, "{stderr}");
    });
}

#[test]
fn a_job_that_ends_names_the_tasks_that_never_ran_before_its_handle_hears() {
    isolated(|| {
        let stderr = stderr_of(|| {
            let job = || (drop(spawn(async {})), this_line()).1;
            let line = block_on(async { spawn_blocking(job).await.unwrap() });
            eprintln!("{line}");
            crate::support::skip_leak_check();
        });
        let [warning, line] = stderr.lines().collect::<Vec<_>>()[..] else { panic!("{stderr}") };
        assert!(warning.contains(&format!("never ran: task spawned at {line}")), "{stderr}");
    });
}

#[test]
fn a_warning_about_many_tasks_that_never_ran_is_one_short_line() {
    let logs = capture_logs();
    let main = async {
        (0..1000).for_each(|_| drop(spawn(async {})));
        (0..1000).for_each(|it| drop(task::Builder::new().name(it.to_string()).spawn(async {})));
    };
    runtime::Builder::new().run(main).unwrap();
    let [warning] = &logs.containing("never ran")[..] else { panic!("{:?}", logs.records()) };
    assert!(warning.contains("(1000 times)") && warning.len() < 1000, "{warning}");
}
