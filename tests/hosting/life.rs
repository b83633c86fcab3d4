//! The start, the failures and the end of a program that hosts tokio.

use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;

use sdev::event::Loop;
use sdev::runtime::{self, Builder, Outcome, ShutdownGuard};
use sdev::{Priority, spawn};

use crate::support::{self, capture_logs, holding, on_drop};
use crate::{HOUR, MOMENT, bounded, either_way, hosted, on_one_thread, run};

/// As `support::Trail`, for tasks that must be `Send`.
#[derive(Clone)]
struct Notes(mpsc::Sender<&'static str>);

fn notes() -> (Notes, mpsc::Receiver<&'static str>) {
    let (sender, receiver) = mpsc::channel();
    (Notes(sender), receiver)
}

impl Notes {
    fn push(&self, note: &'static str) {
        self.0.send(note).unwrap();
    }

    fn when_dropped(&self, note: &'static str) -> impl Send + use<> {
        let this = self.clone();
        on_drop(move || this.push(note))
    }
}

#[test]
fn tokio_s_tasks_run_until_the_hooks_are_done_and_are_dropped_before_the_exit_sources() {
    either_way(|builder| {
        let (notes, taken) = notes();
        let (ask, asked) = futures::channel::oneshot::channel();
        run(builder, async {
            tokio::spawn(holding(notes.when_dropped("task dropped")));
            spawn(holding(notes.when_dropped("task dropped")));
            let answer = notes.when_dropped("tokio's task answered");
            let server = tokio::spawn(async { asked.await.map(|()| drop(answer)) });
            let hook = notes.when_dropped("hook done");
            runtime::on_exit(Priority::IDLE, async move {
                tokio::time::sleep(MOMENT).await;
                ask.send(()).unwrap();
                server.await.unwrap().unwrap();
                drop(hook);
            });
            let source = move |_: &_| {
                notes.push("exit source");
                Ok(())
            };
            Loop::thread_default().unwrap().add_exit(source).unwrap().detach();
        });
        let order = ["tokio's task answered", "hook done", "task dropped", "task dropped"];
        assert_eq!(Vec::from_iter(taken.try_iter()), [&order[..], &["exit source"]].concat());
    });
}

#[test]
fn destructors_of_either_runtime_s_tasks_may_use_the_other_as_the_program_ends() {
    fn uses_both(notes: &Notes) -> impl Send + use<> {
        let held = (tokio::net::UnixStream::pair(), sdev::net::UnixStream::pair());
        let notes = notes.clone();
        on_drop(move || {
            drop(held);
            tokio::spawn(holding(notes.when_dropped("tokio's")));
            let handle = sdev::task::Handle::current();
            let late = holding(notes.when_dropped("ours"));
            handle.map(|handle| handle.spawn(late)).ok();
        })
    }
    either_way(|builder| {
        let ((notes, taken), _logs) = (notes(), capture_logs());
        let outcome = builder.run(async {
            tokio::spawn(holding(uses_both(&notes)));
            spawn(holding(uses_both(&notes)));
            tokio::time::sleep(MOMENT).await;
            runtime::exit(3);
            holding(uses_both(&notes)).await;
        });
        assert_eq!((outcome.unwrap(), taken.try_iter().count()), (Outcome::Exited(3), 6));
    });
}

#[test]
fn main_is_waited_for_when_a_tokio_task_awaits_the_shutdown_on_its_behalf() {
    either_way(|builder| {
        let outcome = builder.run(async {
            let mut stop = runtime::shutdown();
            // As axum does for a graceful shutdown.
            let server = tokio::spawn(async move {
                assert!(futures::poll!(&mut stop).is_pending());
                runtime::exit(0);
                stop.await;
                tokio::time::sleep(MOMENT).await;
            });
            server.await.map(|()| "drained").unwrap()
        });
        assert_eq!(outcome.unwrap(), Outcome::Returned("drained"));
    });
}

#[test]
fn the_shutdown_waits_for_a_tokio_task_that_holds_a_guard() {
    either_way(|builder| {
        let (notes, taken) = notes();
        run(builder, async {
            let guard = tokio::spawn(async { ShutdownGuard::current() }).await.unwrap().unwrap();
            tokio::spawn(async move {
                tokio::time::sleep(4 * MOMENT).await;
                notes.push("saved");
                drop(guard);
            });
        });
        assert_eq!(taken.try_recv(), Ok("saved"));
    });
}

#[test]
fn the_deadline_ends_a_shutdown_that_busy_tokio_tasks_and_a_stuck_job_would_hold_up() {
    either_way(|builder| {
        let (logs, (running, started)) = (capture_logs(), futures::channel::oneshot::channel());
        run(builder.exit_deadline(10 * MOMENT), async {
            tokio::spawn(crate::fairness::BUSY[0].1());
            tokio::task::spawn_blocking(|| running.send(()).map(|()| std::thread::sleep(HOUR)));
            started.await.unwrap();
            runtime::on_exit(Priority::NORMAL, tokio::time::sleep(HOUR));
        });
        assert!(logs.contains("an exit hook did not finish"));
        support::skip_leak_check();
    });
}

#[test]
fn a_tokio_task_that_holds_the_thread_is_a_stall_and_a_long_sleep_is_none() {
    bounded(|| {
        let logs = capture_logs();
        run(hosted().stall_warning(40 * MOMENT), async {
            tokio::spawn(tokio::time::sleep(50 * MOMENT)).await.unwrap();
            assert_eq!(logs.records(), []);
            tokio::spawn(async { std::thread::sleep(50 * MOMENT) }).await.unwrap();
        });
        let [stall] = &logs.containing("held the loop")[..] else { panic!("{:?}", logs.records()) };
        assert!(stall.contains("tokio"), "{stall}");
    });
}

#[test]
fn exit_on_panic_leaves_the_panics_of_tokio_s_tasks_to_tokio() {
    either_way(|builder| {
        run(builder.exit_on_panic(true), async {
            let detached = tokio::spawn(async { panic!("detached") }).abort_handle();
            assert!(tokio::spawn(async { panic!("joined") }).await.unwrap_err().is_panic());
            while !detached.is_finished() {
                sdev::time::sleep(MOMENT).await;
            }
            sdev::time::sleep(MOMENT).await;
        });
    });
}

#[test]
fn a_panic_of_main_a_detached_task_or_a_callback_leaves_tokio_working_for_the_hooks() {
    let causes: [fn(); 3] = [
        || panic!("cause"),
        || drop(spawn(async { panic!("cause") })),
        || Loop::thread_default().unwrap().add_defer(|_| panic!("cause")).unwrap().detach(),
    ];
    either_way(|builder| {
        for cause in causes {
            let (notes, taken) = notes();
            let main = async {
                runtime::on_exit(Priority::NORMAL, async move {
                    tokio::spawn(tokio::time::sleep(MOMENT)).await.unwrap();
                    notes.push("hook");
                });
                cause();
                pending::<()>().await;
            };
            let panic = catch_unwind(AssertUnwindSafe(|| builder.clone().run(main))).unwrap_err();
            assert_eq!((panic.downcast_ref(), taken.try_recv()), (Some(&"cause"), Ok("hook")));
        }
    });
}

#[test]
fn a_paused_clock_is_refused() {
    either_way(|builder| {
        let error = builder.start_paused(true).run(async {}).unwrap_err().to_string();
        assert!(error.contains("start_paused") && error.contains("tokio"), "{error}");
        run(Builder::new().start_paused(true), async { sdev::time::sleep(HOUR).await });
    });
}

#[test]
fn one_thread_hosts_tokio_again_and_again_and_keeps_nothing_of_it() {
    either_way(|builder| {
        let once = || {
            run(builder.clone(), async {
                tokio::spawn(tokio::time::sleep(HOUR));
                tokio::spawn(tokio::time::sleep(MOMENT)).await.unwrap();
            });
            assert!(tokio::runtime::Handle::try_current().is_err());
            assert!(Loop::existing_thread_default().is_none());
            sdev::block_on(sdev::time::sleep(MOMENT));
            support::open_descriptors()
        };
        // tokio keeps a pair of sockets for signals from its first runtime on.
        assert_eq!([once(), once()], [once(); 2]);
    });
}

#[test]
fn tasks_and_sockets_from_before_the_run_go_on_under_tokio() {
    bounded(|| {
        let (ours, peer) = sdev::net::UnixStream::pair().unwrap();
        let reader = spawn(async move { futures::AsyncReadExt::read(&mut &ours, &mut [0]).await });
        sdev::block_on(sdev::time::sleep(MOMENT));
        let count = run(hosted(), async {
            tokio::spawn(async { drop(peer) });
            reader.await
        });
        assert_eq!(count.unwrap().unwrap(), 0);
    });
}

#[test]
fn inside_a_tokio_runtime_it_panics_as_tokio_does_and_leaves_that_whole() {
    either_way(|builder| {
        let outer = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        outer.block_on(async {
            let panic = catch_unwind(|| builder.run(async {})).unwrap_err();
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref().copied()).unwrap();
            assert!(text.contains("Cannot start a runtime from within a runtime"), "{text}");
            tokio::spawn(tokio::time::sleep(MOMENT)).await.unwrap();
            sdev::block_on(sdev::time::sleep(MOMENT));
        });
    });
}

#[test]
fn a_blocking_job_of_a_tokio_runtime_can_host_another() {
    either_way(|builder| {
        let outer = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let job = || run(builder, async { tokio::spawn(tokio::time::sleep(MOMENT)).await });
        outer.block_on(outer.spawn_blocking(job)).unwrap().unwrap();
    });
}

#[test]
fn block_on_in_a_tokio_task_says_what_to_do_instead() {
    on_one_thread(async || {
        let error = tokio::spawn(async { sdev::block_on(async {}) }).await.unwrap_err();
        assert!(error.to_string().contains("`.await` the future instead"), "{error}");
    });
}

#[test]
fn a_lack_of_descriptors_at_any_step_of_the_start_is_an_error_that_leaks_nothing() {
    either_way(|builder| {
        run(builder.clone(), async {});
        let before = support::open_descriptors();
        let starts_with = |&count: &usize| {
            let limit = support::spare_descriptors(count);
            let result = builder.clone().run(async { tokio::time::sleep(MOMENT).await });
            drop(limit);
            assert_eq!(support::open_descriptors(), before);
            result
                .inspect_err(|it| assert!(it.to_string().contains("Too many open"), "{it}"))
                .is_ok()
        };
        assert!((0..20).find(starts_with).is_some_and(|count| count > 3));
    });
}
