//! Spawning, joining, aborting, and how long tasks and their loop live.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::rc::Rc;
use std::sync::mpsc;
use std::time::Duration;

use futures::task::{LocalSpawnExt, SpawnExt};
use sdev::event::{Loop, Source};
use sdev::task::{JoinHandle, Spawner, yield_now};
use sdev::time::sleep;
use sdev::{block_on, spawn};

use crate::support::{self, Trail, holding, on_drop};

#[sdev::test]
async fn a_dropped_handle_detaches_and_the_output_is_dropped_at_once() {
    let trail = Trail::new();
    let output = trail.when_dropped("output");
    drop(spawn(async { output }));
    assert!(trail.events().is_empty());
    yield_now().await;
    assert_eq!(trail.events(), ["output"]);
}

#[sdev::test]
async fn an_aborted_task_is_dropped_without_another_poll() {
    let trail = Trail::new();
    let fresh = spawn(trail.when_polled("polled"));
    fresh.abort();
    let waiting = spawn(holding(trail.when_dropped("dropped")));
    yield_now().await;
    waiting.abort();
    waiting.abort();
    assert!(fresh.await.unwrap_err().is_cancelled());
    assert_eq!(waiting.await.unwrap_err().to_string(), "task was cancelled");
    assert_eq!(trail.events(), ["dropped"]);
}

#[sdev::test]
async fn aborting_a_finished_task_spares_its_output_and_its_slot_s_next_task() {
    let finished = spawn(async { 1 });
    yield_now().await;
    let next = spawn(async { 2 });
    finished.abort();
    assert_eq!((finished.await.unwrap(), next.await.unwrap()), (1, 2));
}

#[sdev::test]
async fn a_task_can_abort_itself() {
    let own = Rc::new(RefCell::new(None::<JoinHandle<()>>));
    let inside = Rc::clone(&own);
    own.replace(Some(spawn(async move {
        inside.borrow().as_ref().unwrap().abort();
        pending().await
    })));
    yield_now().await;
    let task = own.take().unwrap();
    assert!(task.await.unwrap_err().is_cancelled());
}

#[sdev::test]
async fn the_spawner_serves_both_traits_of_futures() {
    let sent = Spawner::new().spawn_with_handle(async { 1 }).unwrap();
    let local = Spawner::new().spawn_local_with_handle(async { Rc::new(2) }).unwrap();
    assert_eq!((sent.await, *local.await), (1, 2));
}

#[test]
fn block_on_stops_with_its_future_and_leaves_the_other_tasks_in_place() {
    let trail = Trail::new();
    let before = spawn(trail.when_polled("spawned before"));
    let mut during = None;
    block_on(async { during = Some(spawn(trail.when_polled("spawned during"))) });
    assert!(before.is_finished());
    assert_eq!(trail.events(), ["spawned before"]);
    block_on(during.unwrap()).unwrap();
    assert_eq!(trail.events(), ["spawned before", "spawned during"]);
}

#[test]
fn an_unfinished_task_keeps_the_loop_and_the_last_one_frees_it() {
    support::isolated(|| {
        let descriptors = support::open_descriptors();
        let task = spawn(pending::<()>());
        block_on(yield_now());
        assert!(Loop::existing_thread_default().is_some_and(|it| it.iteration() > 0));
        task.abort();
        block_on(task).unwrap_err();
        assert!(Loop::existing_thread_default().is_none());
        assert_eq!(support::open_descriptors(), descriptors);
    });
}

#[test]
fn a_loop_that_exits_drops_its_tasks_before_its_exit_sources_run() {
    let (trail, event_loop) = (Trail::new(), Loop::thread_default().unwrap());
    let inside = trail.clone();
    let exit = event_loop.add_exit(move |_| {
        inside.push("exit source");
        Ok(())
    });
    exit.unwrap().detach();
    let task = spawn(holding(trail.when_dropped("task")));
    spawn(async { sdev::runtime::exit(3) });
    assert_eq!(event_loop.run_to_exit().unwrap(), 3);
    assert_eq!(trail.events(), ["task", "exit source"]);
    assert!(task.is_finished() && spawn(async {}).is_finished());
}

#[test]
fn exit_on_idle_waits_for_tasks() {
    let event_loop = Loop::thread_default().unwrap();
    event_loop.set_exit_on_idle(true);
    let done = Trail::new();
    let last = done.when_polled(());
    spawn(async {
        sleep(Duration::from_millis(5)).await;
        last.await;
    });
    assert_eq!(event_loop.run_to_exit().unwrap(), 0);
    assert_eq!(done.events().len(), 1);
}

#[test]
#[should_panic = "`.await` the future instead"]
fn a_nested_block_on_says_what_to_do_instead() {
    block_on(async { block_on(async {}) });
}

#[test]
fn a_spawn_without_descriptors_says_why_it_was_not_started() {
    support::isolated(|| {
        for spare in 0..3 {
            let descriptors = support::open_descriptors();
            let limit = support::spare_descriptors(spare);
            let task = spawn(async {});
            drop(limit);
            assert_eq!(support::open_descriptors(), descriptors);
            let error = block_on(task).unwrap_err().to_string();
            assert!(error.contains("start the event loop: Too many open files"), "{error}");
        }
    });
}

#[test]
fn a_thread_that_ends_drops_its_tasks_and_cancels_what_they_spawn() {
    thread_local! {
        static EARLY: Cell<Option<Box<dyn std::any::Any>>> = const { Cell::new(None) };
        static LATE: Cell<Option<Source<sdev::event::Defer>>> = const { Cell::new(None) };
    }
    support::isolated(|| {
        let descriptors = support::open_descriptors();
        let (report, reports) = mpsc::channel();
        let spawns_on_drop = move || {
            let report = report.clone();
            on_drop(move || report.send(spawn(async {}).is_finished()).unwrap())
        };
        let thread = std::thread::spawn(move || {
            // One of the user's thread-locals ends after the executor, and one before.
            EARLY.set(Some(Box::new(spawns_on_drop())));
            let guard = spawns_on_drop();
            spawn(async move {
                let _guard = guard;
                sleep(Duration::from_secs(3600)).await;
            });
            block_on(yield_now());
            LATE.set(Some(Loop::thread_default().unwrap().add_defer(|_| Ok(())).unwrap()));
        });
        thread.join().unwrap();
        assert_eq!(reports.iter().collect::<Vec<_>>(), [true, true]);
        assert_eq!(support::open_descriptors(), descriptors);
    });
}

#[sdev::test]
async fn destructors_of_futures_and_outputs_can_spawn_abort_and_wake() {
    let trail = Trail::new();
    let busy_destructor = |name| {
        let (victim, note) =
            (spawn(holding(trail.when_dropped("victim"))), trail.when_polled(name));
        let (wake, woken) = futures::channel::oneshot::channel::<()>();
        spawn(async move {
            woken.await.unwrap_err();
            note.await;
        });
        on_drop(move || {
            victim.abort();
            spawn(async move { drop(wake) });
        })
    };
    let aborted = spawn(holding(busy_destructor("future")));
    let output = busy_destructor("output");
    spawn(async move { output });
    aborted.abort();
    for _ in 0..4 {
        yield_now().await;
    }
    let mut events = trail.events();
    events.sort_unstable();
    assert_eq!(events, ["future", "output", "victim", "victim"]);
}

#[test]
fn a_forked_child_runs_tasks_of_its_own_and_never_its_parent_s() {
    support::single_threaded(|| {
        let trail = Trail::new();
        block_on(async {
            let parents = spawn(trail.when_polled("parent's task"));
            let child = support::fork_in_use(|| {
                block_on(sleep(Duration::from_millis(2)));
                assert!(trail.events().is_empty());
            });
            assert!(child.wait().status.success());
            parents.await.unwrap();
            sleep(Duration::from_millis(2)).await;
        });
    });
}

#[test]
fn timers_and_sources_in_a_user_s_thread_locals_may_outlive_the_executor_or_not() {
    type Slot = Cell<Option<Box<dyn std::any::Any>>>;
    thread_local! {
        static EARLY: Slot = const { Cell::new(None) };
        static LATE: Slot = const { Cell::new(None) };
    }
    support::isolated(|| {
        let (descriptors, (report, reports)) = (support::open_descriptors(), mpsc::channel());
        let thread = std::thread::spawn(move || {
            // Thread-locals end in the reverse order of their first use.
            EARLY.set(None);
            for slot in [&EARLY, &LATE] {
                let mut timer = sleep(Duration::from_secs(3600));
                assert!(block_on(async { futures::poll!(&mut timer) }).is_pending());
                let (report, event_loop) = (report.clone(), Loop::thread_default().unwrap());
                let source = event_loop.add_post(|_| Ok(())).unwrap();
                slot.set(Some(Box::new(on_drop(move || {
                    drop((timer, source));
                    report.send(()).unwrap();
                }))));
            }
        });
        thread.join().unwrap();
        assert_eq!((reports.iter().count(), support::open_descriptors()), (2, descriptors));
    });
}
