//! The order of the shutdown, and what the program ends with.

use std::future::pending;
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;
use std::time::Duration;

use futures::AsyncReadExt;
use sdev::event::{Events, Loop};
use sdev::io::Async;
use sdev::runtime::{self, Builder, Outcome};
use sdev::task::yield_now;
use sdev::time::{self, sleep};
use sdev::{Priority, spawn};

use crate::support::{self, Trail, holding};
use crate::{SECOND, paused};

fn add_exit_source(trail: &Trail<&'static str>) {
    let trail = trail.clone();
    let source = Loop::thread_default().unwrap().add_exit(move |_| {
        trail.push("exit source");
        Ok(())
    });
    source.unwrap().detach();
}

#[test]
fn hooks_run_by_priority_then_tasks_are_dropped_then_exit_sources_run() {
    let trail = Trail::new();
    let outcome = paused().run(async {
        add_exit_source(&trail);
        spawn(holding(trail.when_dropped("task dropped")));
        let notified = trail.when_polled("task notified");
        spawn(async {
            runtime::shutdown().await;
            notified.await;
        });
        let (reader, mut writer) = std::io::pipe().unwrap();
        let (late, read) = (trail.when_polled("late hook"), trail.when_polled("hook read"));
        runtime::on_exit(Priority::IDLE, late);
        runtime::on_exit(Priority::IMPORTANT, async {
            Async::new(reader).unwrap().read_exact(&mut [0]).await.unwrap();
            read.await;
        });
        runtime::on_exit(Priority::IMPORTANT, async move {
            sleep(SECOND).await;
            writer.write_all(b"!").unwrap();
        });
        yield_now().await;
        7
    });
    assert_eq!(outcome.unwrap(), Outcome::Returned(7));
    let order = ["task notified", "hook read", "late hook", "task dropped", "exit source"];
    assert_eq!(trail.events(), order);
    assert!(Loop::existing_thread_default().is_none());
}

#[test]
fn the_deadline_ends_a_hook_that_hangs_and_skips_the_rest() {
    let (trail, logs) = (Trail::new(), support::capture_logs());
    let outcome = paused().exit_deadline(5 * SECOND).run(async {
        let (start, inside) = (time::now(), trail.clone());
        let clock = support::on_drop(move || inside.push(time::now() - start));
        runtime::on_exit(Priority::NORMAL, holding(clock));
        runtime::on_exit(Priority::IDLE, trail.when_polled(Duration::MAX));
    });
    assert_eq!(outcome.unwrap(), Outcome::Returned(()));
    assert_eq!(trail.events(), [5 * SECOND]);
    assert!(logs.contains("an exit hook did not finish within 5s"));
}

#[test]
fn a_busy_task_starves_neither_a_late_hook_nor_the_deadline() {
    let trail = Trail::new();
    let spin = async || loop {
        yield_now().await;
    };
    let outcome = Builder::new().exit_deadline(SECOND).run(async {
        spawn(spin());
        runtime::on_exit(Priority::IDLE, trail.when_polled("late hook"));
        runtime::on_exit(Priority::new(200), async move {
            sdev::task::Builder::new().priority(Priority::IMPORTANT).spawn(spin());
            pending().await
        });
    });
    assert_eq!((outcome.unwrap(), trail.events()), (Outcome::Returned(()), vec!["late hook"]));
}

#[test]
fn a_request_to_exit_ends_a_main_that_never_returns() {
    let trail = Trail::new();
    let outcome = Builder::new().run(async {
        runtime::on_exit(Priority::NORMAL, trail.when_polled("hook"));
        spawn(async { runtime::exit(3) });
        holding(trail.when_dropped("main")).await;
    });
    assert_eq!((outcome.unwrap(), trail.events()), (Outcome::Exited(3), vec!["hook", "main"]));
}

#[test]
fn a_main_that_awaits_the_shutdown_may_finish_before_the_hooks() {
    for (code, expected) in [(0, Outcome::Returned("result")), (4, Outcome::Exited(4))] {
        let trail = Trail::new();
        let outcome = paused().run(async {
            runtime::on_exit(Priority::IMPORTANT, trail.when_polled("hook"));
            spawn(async move { runtime::exit(code) });
            runtime::shutdown().await;
            sleep(SECOND).await;
            trail.push("drained");
            "result"
        });
        assert_eq!((outcome.unwrap(), trail.events()), (expected, vec!["drained", "hook"]));
    }
}

#[test]
fn a_panic_in_main_a_hook_or_a_callback_does_not_skip_the_shutdown() {
    let panicking: [(bool, fn()); 3] = [
        (true, || panic!("main")),
        (false, || runtime::on_exit(Priority::IMPORTANT, async { panic!("hook") })),
        (true, || Loop::thread_default().unwrap().add_defer(|_| panic!("x")).unwrap().detach()),
    ];
    for (continues, cause) in panicking {
        let trail = Trail::new();
        let main = async {
            runtime::on_exit(Priority::NORMAL, trail.when_polled("hook"));
            cause();
            sleep(SECOND).await;
        };
        assert_eq!(catch_unwind(AssertUnwindSafe(|| paused().run(main))).is_err(), continues);
        assert_eq!(trail.events(), ["hook"]);
    }
}

#[sdev::test]
#[should_panic = "lost in a task"]
async fn a_detached_task_s_panic_fails_the_test() {
    spawn(async { panic!("lost in a task") });
    pending::<()>().await;
}

#[test]
#[should_panic = "use #[sdev::main] or runtime::Builder"]
fn a_hook_that_nothing_would_run_is_refused() {
    sdev::block_on(async { runtime::on_exit(Priority::NORMAL, async {}) });
}

#[test]
fn block_on_finishes_its_future_although_the_loop_was_told_to_exit() {
    let output = sdev::block_on(async {
        spawn(async { runtime::exit(1) });
        runtime::shutdown().await;
        sleep(Duration::from_millis(1)).await;
        7
    });
    assert_eq!(output, 7);
}

#[test]
fn the_process_ends_with_main_s_result_the_exit_code_or_a_panic_s() {
    static ACTION: std::sync::OnceLock<fn()> = std::sync::OnceLock::new();
    #[sdev::main(exit_on_panic)]
    async fn main() -> ExitCode {
        spawn(async { ACTION.get().unwrap()() });
        sleep(Duration::from_millis(1)).await;
        yield_now().await;
        ExitCode::from(9)
    }
    support::isolated(|| {
        let code = |action| {
            let program = support::fork(|| ACTION.set(action).map(|()| main()));
            program.wait().status.code()
        };
        assert_eq!(code(|| ()), Some(9));
        assert_eq!(code(|| runtime::exit(42)), Some(42));
        assert_eq!(code(|| runtime::exit(256)), Some(1));
        assert_eq!(code(|| panic!("detached")), Some(101));
        assert_eq!(code(|| exit_at_once(5)), Some(5));
    });
}

#[test]
fn a_loop_that_cannot_start_is_an_error_that_names_the_cause() {
    #[sdev::main]
    async fn main() {}
    support::isolated(|| {
        let program = support::fork(|| {
            let _limit = support::spare_descriptors(0);
            main();
        });
        let output = program.wait();
        assert_eq!(output.status.code(), Some(1));
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(message.contains("cannot start the event loop: Too many open files"), "{message}");
    });
}

#[test]
fn a_callback_that_panics_during_the_shutdown_skips_none_of_it() {
    let trail = Trail::new();
    let main = async {
        let (event_loop, inside) = (Loop::thread_default().unwrap(), trail.clone());
        event_loop.add_exit(|_| panic!("exit source")).unwrap().detach();
        let last = event_loop.add_exit(move |_| {
            inside.push("exit source");
            Ok(())
        });
        last.unwrap().detach();
        let hook = trail.when_polled("hook");
        runtime::on_exit(Priority::NORMAL, async move {
            event_loop.add_defer(|_| panic!("callback")).unwrap().detach();
            sleep(SECOND).await;
            hook.await;
        });
        runtime::on_exit(Priority::IDLE, trail.when_polled("late hook"));
    };
    let panic = catch_unwind(AssertUnwindSafe(|| paused().run(main))).unwrap_err();
    assert_eq!(trail.events(), ["hook", "late hook", "exit source"]);
    assert_eq!(panic.downcast_ref(), Some(&"callback"));
}

#[test]
fn an_exit_from_a_prepare_callback_does_not_wait_for_an_event() {
    support::isolated_within(20 * SECOND, || {
        let outcome = Builder::new().run(async {
            let (silent, _writer) = std::io::pipe().unwrap();
            let source = Loop::thread_default().unwrap().add_io(silent, Events::IN, |_, _| Ok(()));
            let source = source.unwrap();
            source.set_prepare(|source| source.event_loop()?.exit(3)).unwrap();
            pending::<()>().await;
        });
        assert_eq!(outcome.unwrap(), Outcome::Exited(3));
    });
}

/// In a forked child, the leak check would miss what the live frames hold.
fn exit_at_once(code: i32) {
    support::skip_leak_check();
    std::process::exit(code);
}

#[test]
fn process_exit_in_a_task_drops_no_hook() {
    #[sdev::main]
    async fn main() {
        runtime::on_exit(Priority::NORMAL, holding(support::on_drop(|| std::process::abort())));
        exit_at_once(5);
    }
    support::isolated(|| assert_eq!(support::fork(main).wait().status.code(), Some(5)));
}

#[test]
fn a_panic_in_the_drop_of_a_skipped_hook_does_not_skip_the_exit_sources() {
    let (trail, logs) = (Trail::new(), support::capture_logs());
    let outcome = paused().run(async {
        add_exit_source(&trail);
        runtime::on_exit(Priority::NORMAL, pending());
        runtime::on_exit(Priority::IDLE, holding(support::on_drop(|| panic!("skipped"))));
    });
    assert_eq!((outcome.unwrap(), trail.events()), (Outcome::Returned(()), vec!["exit source"]));
    assert!(logs.contains("a detached task panicked with message \"skipped\""));
}
