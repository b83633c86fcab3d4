//! The shutdown waits for guarded work, within its deadline.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use sdev::event::Loop;
use sdev::runtime::{self, Builder, Outcome, ShutdownGuard};
use sdev::task::{Handle, spawn_blocking, yield_now};
use sdev::time::sleep;
use sdev::{Priority, block_on, spawn};

use crate::support::{Trail, capture_logs, holding, on_drop, this_line};
use crate::{SECOND, paused};

const MOMENT: Duration = Duration::from_millis(20);

/// Starts a job that takes a moment, under a guard, and then reports `name`.
fn guarded_job(report: &mpsc::Sender<&'static str>, name: &'static str) {
    let (guard, report) = (ShutdownGuard::current().unwrap(), report.clone());
    spawn_blocking(move || {
        thread::sleep(MOMENT);
        report.send(name).unwrap();
        drop(guard);
    });
}

#[test]
fn work_that_main_a_hook_a_destructor_or_an_exit_source_began_is_finished() {
    type Start = fn(Box<dyn FnOnce()>);
    let starts: [Start; 4] = [
        |job| job(),
        |job| runtime::on_exit(Priority::NORMAL, async { job() }),
        |job| drop(spawn(holding(on_drop(job)))),
        |job| {
            let mut job = Some(job);
            let source = Loop::thread_default().unwrap().add_exit(move |_| {
                job.take().unwrap()();
                Ok(())
            });
            source.unwrap().detach();
        },
    ];
    for (number, start) in starts.into_iter().enumerate() {
        let (logs, (report, reports)) = (capture_logs(), mpsc::channel());
        let main = async {
            start(Box::new(move || guarded_job(&report, "saved")));
            yield_now().await;
        };
        Builder::new().run(main).unwrap();
        assert_eq!((reports.try_recv(), logs.records()), (Ok("saved"), vec![]), "case {number}");
    }
}

#[test]
fn a_job_without_a_guard_is_not_waited_for() {
    let ((finish, may_finish), mut job) = (mpsc::channel(), None);
    Builder::new().run(async { job = Some(spawn_blocking(move || may_finish.recv())) }).unwrap();
    finish.send(7).unwrap();
    assert_eq!(job.unwrap().blocking_join().unwrap(), Ok(7));
}

#[test]
fn a_task_with_a_guard_finishes_after_the_hooks_and_may_add_one() {
    let trail = Trail::new();
    let main = async {
        let (guard, inside) = (ShutdownGuard::current(), trail.clone());
        runtime::on_exit(Priority::IDLE, trail.when_polled("hook"));
        spawn(holding(trail.when_dropped("other task dropped")));
        spawn(async move {
            sleep(10 * SECOND).await;
            inside.push("guarded task");
            runtime::on_exit(Priority::NORMAL, inside.when_polled("its hook"));
            drop(guard);
        });
    };
    paused().run(main).unwrap();
    assert_eq!(trail.events(), ["hook", "guarded task", "its hook", "other task dropped"]);
}

#[test]
fn a_job_takes_a_guard_itself_and_the_loop_goes_on_serving_it() {
    let (report, reports) = mpsc::channel();
    let job = move || {
        let _guard = ShutdownGuard::current().unwrap();
        runtime::exit(0);
        futures::executor::block_on(runtime::shutdown());
        let task = Handle::current().unwrap().spawn(sleep(MOMENT));
        report.send(task.blocking_join().is_ok()).unwrap();
    };
    Builder::new().run(async { holding(spawn_blocking(job)).await }).unwrap();
    assert_eq!(reports.try_recv(), Ok(true));
}

#[test]
fn the_last_clone_counts_on_whichever_thread() {
    let (report, reports) = mpsc::channel();
    let outcome = Builder::new().run(async {
        let guard = ShutdownGuard::current().unwrap();
        [1, 2, 3].map(|moments| {
            let held = (report.clone(), guard.clone());
            thread::spawn(move || {
                thread::sleep(moments * MOMENT);
                held.0.send(()).unwrap();
                drop(held);
            })
        })
    });
    assert_eq!(reports.try_iter().count(), 3);
    let Ok(Outcome::Returned(threads)) = outcome else { panic!("{outcome:?}") };
    threads.into_iter().for_each(|thread| thread.join().unwrap());
}

#[test]
fn the_deadline_ends_the_wait_and_the_guard_is_named() {
    let (logs, start) = (capture_logs(), Instant::now());
    let main = async { (ShutdownGuard::current().unwrap(), this_line()) };
    let outcome = Builder::new().exit_deadline(MOMENT).run(main);
    assert!((MOMENT..20 * SECOND).contains(&start.elapsed()));
    let Ok(Outcome::Returned((guard, line))) = outcome else { panic!("{outcome:?}") };
    assert_eq!(logs.containing(&format!("the guard was taken at {line}")).len(), 1);
    assert!(format!("{guard:?}").contains(&line));

    Builder::new().exit_deadline(Duration::MAX).run(async {}).unwrap();
    assert_eq!(logs.records().len(), 1, "the guard belongs to the earlier run");
}

#[test]
fn there_is_none_where_no_shutdown_would_wait() {
    assert!(ShutdownGuard::current().is_none());
    assert!(block_on(async { ShutdownGuard::current() }).is_none());
    let ((go, may_go), mut late) = (mpsc::channel(), None);
    let main = async {
        assert!(thread::spawn(ShutdownGuard::current).join().unwrap().is_none());
        late = Some(spawn_blocking(move || may_go.recv().map(|()| ShutdownGuard::current())));
    };
    Builder::new().run(main).unwrap();
    go.send(()).unwrap();
    assert!(late.unwrap().blocking_join().unwrap().unwrap().is_none());
}
