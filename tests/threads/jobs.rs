//! A blocking job works for the loop that submitted it.

use std::sync::mpsc;
use std::thread::{self, ThreadId};

use sdev::runtime::{self, Builder, Outcome};
use sdev::task::{Handle, spawn_blocking};
use sdev::{block_on, spawn};

use crate::support::{fork_in_use, isolated};

/// The thread on which the tasks of the current handle run.
fn thread_of_the_current_handle() -> ThreadId {
    Handle::current().unwrap().spawn(async { thread::current().id() }).blocking_join().unwrap()
}

#[sdev::test]
async fn its_handle_is_that_of_the_submitter_s_loop() {
    let job = || (Handle::try_current().is_some(), thread_of_the_current_handle());
    assert_eq!(spawn_blocking(job).await.unwrap(), (true, thread::current().id()));
}

#[sdev::test]
async fn so_is_that_of_a_job_which_it_submits() {
    let job = || spawn_blocking(thread_of_the_current_handle).blocking_join().unwrap();
    assert_eq!(spawn_blocking(job).await.unwrap(), thread::current().id());
}

#[sdev::test]
async fn inside_a_block_on_of_its_own_the_handle_is_its_own() {
    let job = || {
        let task =
            async { Handle::current().unwrap().spawn(async { thread::current().id() }).await };
        assert_eq!(block_on(task).unwrap(), thread::current().id());
        assert_eq!(
            block_on(spawn(async { thread::current().id() })).unwrap(),
            thread::current().id()
        );
        thread_of_the_current_handle()
    };
    assert_eq!(spawn_blocking(job).await.unwrap(), thread::current().id());
}

#[test]
fn a_thread_of_the_pool_works_for_each_job_s_loop_in_turn() {
    isolated(|| {
        let submit = || {
            let job = || (thread::current().id(), thread_of_the_current_handle());
            let (worker, submitter) = block_on(async { spawn_blocking(job).await.unwrap() });
            assert_eq!(submitter, thread::current().id());
            worker
        };
        assert_eq!(submit(), thread::spawn(submit).join().unwrap());
        assert!(spawn_blocking(Handle::try_current).blocking_join().unwrap().is_none());
    });
}

#[test]
fn its_handle_keeps_the_loop_for_the_next_run() {
    let handle = block_on(async { spawn_blocking(Handle::current).await }).unwrap().unwrap();
    assert_eq!(block_on(handle.spawn(async { 7 })).unwrap(), 7);
}

#[test]
fn a_task_for_a_runtime_that_has_ended_is_refused_with_the_cause() {
    let ((go, may_go), mut job) = (mpsc::channel(), None);
    let late = move || {
        may_go.recv().unwrap();
        Handle::current().unwrap().spawn(async {}).blocking_join()
    };
    Builder::new().run(async { job = Some(spawn_blocking(late)) }).unwrap();
    go.send(()).unwrap();
    let error = job.unwrap().blocking_join().unwrap().unwrap_err().to_string();
    assert!(error.contains("its loop has ended"), "{error}");
}

#[test]
fn it_can_ask_for_the_shutdown_and_wait_for_it() {
    let mut waiter = None;
    let main = async {
        waiter = Some(spawn_blocking(|| futures::executor::block_on(runtime::shutdown())));
        spawn_blocking(|| runtime::exit(3));
        std::future::pending::<()>().await;
    };
    assert_eq!(Builder::new().run(main).unwrap(), Outcome::Exited(3));
    waiter.unwrap().blocking_join().unwrap();
}

#[test]
fn its_exit_code_counts_although_main_returns_before_the_loop_has_heard_of_it() {
    let main = async {
        let job = spawn_blocking(|| runtime::exit(3));
        while !job.is_finished() {
            thread::yield_now();
        }
    };
    assert_eq!(Builder::new().run(main).unwrap(), Outcome::Exited(3));
}

#[test]
fn a_child_that_it_forks_has_a_loop_of_its_own() {
    isolated(|| {
        let child = || block_on(Handle::current().unwrap().spawn(async {}));
        let output = block_on(async { spawn_blocking(move || fork_in_use(child).wait()).await });
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
    });
}
