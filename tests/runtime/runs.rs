//! What belongs to one run begins and ends with it, whatever keeps the loop alive in between.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::time::Duration;

use futures::FutureExt;
use sdev::event::Loop;
use sdev::net::UnixStream;
use sdev::runtime::{self, Builder, Outcome};
use sdev::task::{spawn_blocking, yield_now};
use sdev::time::{sleep, timeout};
use sdev::{Priority, block_on, spawn};

use crate::SECOND;
use crate::support::{Trail, capture_logs, holding, on_drop};

const MOMENT: Duration = Duration::from_millis(5);

/// Checks that a runtime runs to its end after `earlier`, with and without a socket alive.
#[track_caller]
fn assert_leaves_nothing(earlier: impl Fn()) {
    for keeps_a_socket in [false, true] {
        let _socket = keeps_a_socket.then(|| UnixStream::pair().unwrap());
        earlier();
        let outcome = Builder::new().exit_on_panic(true).run(async {
            sleep(MOMENT).await;
            runtime::shutdown().now_or_never()
        });
        assert_eq!(outcome.unwrap(), Outcome::Returned(None), "socket: {keeps_a_socket}");
    }
}

#[test]
fn an_exit_code() {
    assert_leaves_nothing(|| block_on(async { runtime::exit(3) }));
    assert_leaves_nothing(|| drop(Builder::new().run(async { runtime::exit(3) })));
}

#[test]
fn an_exit_code_of_a_run_that_panicked() {
    let panics = async || {
        runtime::exit(3);
        panic!("after the request")
    };
    assert_leaves_nothing(|| drop(catch_unwind(|| block_on(panics())).unwrap_err()));
}

#[test]
fn an_unjoined_panic() {
    assert_leaves_nothing(|| {
        block_on(async {
            spawn(async { panic!("unjoined") });
            yield_now().await;
        });
    });
}

/// Submits a job in one run, and lets it go on only after that run has ended.
fn with_a_late_job(work: fn()) {
    let ((go, may_go), (ending, has_ended)) = (mpsc::channel(), mpsc::channel::<()>());
    let job = move || {
        let _ending = ending;
        may_go.recv().unwrap();
        work();
    };
    block_on(async { drop(spawn_blocking(job)) });
    go.send(()).unwrap();
    has_ended.recv().unwrap_err();
}

#[test]
fn the_panic_of_a_job_that_outlives_its_run() {
    assert_leaves_nothing(|| with_a_late_job(|| panic!("late")));
}

#[test]
fn the_exit_code_of_a_job_that_outlives_its_run() {
    assert_leaves_nothing(|| with_a_late_job(|| runtime::exit(3)));
}

#[test]
fn a_request_to_exit_does_not_reach_the_next_block_on() {
    let _socket = UnixStream::pair().unwrap();
    block_on(async { runtime::exit(3) });
    assert!(block_on(timeout(MOMENT, runtime::shutdown())).is_err());
}

#[test]
fn a_task_that_was_waiting_for_the_request_hears_it_in_the_next_run() {
    let waiter = spawn(runtime::shutdown());
    block_on(async { runtime::exit(0) });
    assert!(block_on(timeout(20 * SECOND, waiter)).is_ok());
}

#[test]
fn a_request_made_before_a_run_is_meant_for_it() {
    let event_loop = Loop::thread_default().unwrap();
    block_on(async { runtime::exit(3) });
    event_loop.exit(4).unwrap();
    assert_eq!(Builder::new().run(std::future::pending::<()>()).unwrap(), Outcome::Exited(4));
}

#[test]
fn a_program_that_runs_the_loop_itself_gets_the_code_of_an_earlier_block_on() {
    let event_loop = Loop::thread_default().unwrap();
    block_on(async { runtime::exit(3) });
    assert_eq!(event_loop.run_to_exit().unwrap(), 3);
}

#[test]
fn options_and_hooks_end_with_a_runtime_also_if_it_panics() {
    let (logs, trail, _socket) = (capture_logs(), Trail::new(), UnixStream::pair().unwrap());
    let builder = crate::paused().timer_accuracy(3600 * SECOND).stall_warning(MOMENT);
    let main = async {
        runtime::on_exit(Priority::NORMAL, trail.when_polled("hook"));
        panic!("main");
    };
    catch_unwind(AssertUnwindSafe(|| builder.run(main))).unwrap_err();
    let (before, start) = (logs.records().len(), std::time::Instant::now());
    block_on(async {
        std::thread::sleep(2 * MOMENT);
        sleep(MOMENT).await;
    });
    assert!((3 * MOMENT..20 * SECOND).contains(&start.elapsed()));
    Builder::new().run(async {}).unwrap();
    assert_eq!((trail.events(), logs.records().len()), (vec!["hook"], before));
}

#[test]
fn a_destructor_of_main_may_have_a_block_on_of_its_own() {
    let trail = Trail::new();
    let flush = trail.when_polled("flushed");
    let outcome = Builder::new().run(async {
        runtime::exit(3);
        holding(on_drop(|| block_on(sleep(MOMENT).then(|()| flush)))).await;
    });
    assert_eq!((outcome.unwrap(), trail.events()), (Outcome::Exited(3), vec!["flushed"]));
}

#[sdev::test]
async fn a_runtime_inside_another_is_refused_and_leaves_that_whole() {
    let panic = catch_unwind(|| Builder::new().run(async {})).unwrap_err();
    assert!(panic.downcast_ref::<&str>().unwrap().contains("running already"));
    runtime::on_exit(Priority::NORMAL, async {});
    spawn(sleep(MOMENT)).await.unwrap();
}
