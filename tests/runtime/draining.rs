//! A `main` that has ever polled `shutdown()` is waited for, whatever it awaits at the time.

use std::future::pending;
use std::sync::mpsc;

use futures::{FutureExt, select_biased};
use sdev::runtime::{self, Builder, Outcome};
use sdev::task::{spawn_blocking, yield_now};
use sdev::time::{self, sleep};
use sdev::{Priority, spawn};

use crate::support::{Trail, capture_logs, holding, isolated, this_line};
use crate::{SECOND, paused};

/// A daemon's loop, whose first round is busy with `branch`.
async fn serve(branch: impl AsyncFn(), trail: &Trail<&'static str>) {
    runtime::on_exit(Priority::IMPORTANT, trail.when_polled("hook"));
    loop {
        // A new future in each round, so that none is alive while the branch runs.
        select_biased! {
            () = runtime::shutdown() => break,
            () = yield_now().fuse() => {}
        }
        branch().await;
        trail.push("branch done");
    }
    sleep(SECOND / 1000).await;
    trail.push("drained");
}

#[track_caller]
fn assert_drains(builder: Builder, branch: impl AsyncFn()) {
    let trail = Trail::new();
    assert_eq!(builder.run(serve(branch, &trail)).unwrap(), Outcome::Returned(()));
    assert_eq!(trail.events(), ["branch done", "drained", "hook"]);
}

#[test]
fn while_it_sleeps_in_a_branch() {
    assert_drains(paused(), async || {
        spawn(async { runtime::exit(0) });
        sleep(10 * SECOND).await;
    });
}

#[test]
fn while_it_awaits_a_task_in_a_branch() {
    let reload = || async {
        runtime::exit(0);
        sleep(SECOND).await;
    };
    assert_drains(paused(), async || spawn(reload()).await.unwrap());
}

#[test]
fn while_it_awaits_a_blocking_job_in_a_branch() {
    assert_drains(Builder::new(), async || {
        let (finish, may_finish) = mpsc::channel();
        spawn(async move {
            runtime::exit(0);
            sleep(SECOND / 100).await;
            finish.send(())
        });
        spawn_blocking(move || may_finish.recv()).await.unwrap().unwrap();
    });
}

#[test]
fn when_a_signal_begins_the_shutdown_during_a_branch() {
    isolated(|| {
        assert_drains(Builder::new().shutdown_on_signal(true), async || {
            let process = rustix::process::getpid();
            rustix::process::kill_process(process, rustix::process::Signal::TERM).unwrap();
            while sdev::event::Loop::thread_default().unwrap().exit_code().is_none() {
                sleep(SECOND / 1000).await;
            }
            sleep(SECOND / 100).await;
        });
    });
}

#[test]
fn but_only_until_the_deadline_and_then_a_warning_names_it() {
    let (logs, trail) = (capture_logs(), Trail::new());
    let main = async {
        let (start, inside) = (time::now(), trail.clone());
        assert!(runtime::shutdown().now_or_never().is_none());
        runtime::exit(3);
        holding(crate::support::on_drop(move || inside.push(time::elapsed(start)))).await;
    };
    let (outcome, line) = (paused().exit_deadline(5 * SECOND).run(main), this_line());
    assert_eq!((outcome.unwrap(), trail.events()), (Outcome::Exited(3), vec![5 * SECOND]));
    assert!(logs.contains(&format!("main did not finish within 5s; it was started at {line}")));
}

#[test]
fn a_poll_by_another_task_or_in_an_earlier_run_does_not_count_as_main_s() {
    let logs = capture_logs();
    paused().run(async { runtime::shutdown().now_or_never() }).unwrap();
    let outcome = paused().run(async {
        spawn(runtime::shutdown());
        spawn(async { runtime::exit(3) });
        pending::<()>().await;
    });
    assert_eq!((outcome.unwrap(), logs.records()), (Outcome::Exited(3), vec![]));
}
