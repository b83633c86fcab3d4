//! Spawning onto a loop from other threads.

use std::future::pending;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use futures::channel::oneshot;
use futures::executor::block_on;
use futures::future::join_all;
use sdev::Priority;
use sdev::event::{Loop, RateLimit};
use sdev::task::{self, Handle, spawn_blocking};

use crate::support::{capture_logs, holding, isolated, on_drop, open_descriptors, this_line};

/// Runs `body` on another thread, with the handle of a loop that runs on this one.
fn on_another_thread(body: impl FnOnce(Handle) + Send + 'static) {
    let handle = Handle::current().unwrap();
    sdev::block_on(spawn_blocking(|| body(handle))).unwrap();
}

#[test]
fn tasks_from_many_threads_run_on_the_loops_thread() {
    let here = thread::current().id();
    on_another_thread(move |handle| {
        let spawn_many = || {
            let spawn = |number| handle.spawn(async move { (number, thread::current().id()) });
            let results = block_on(join_all((0..500).map(spawn)));
            assert!(results.into_iter().map(Result::unwrap).eq((0..500).map(|it| (it, here))));
        };
        thread::scope(|scope| {
            for thread in [(); 4].map(|()| scope.spawn(spawn_many)) {
                thread.join().unwrap();
            }
        });
    });
}

#[test]
fn a_closure_makes_a_future_that_is_not_send() {
    on_another_thread(|handle| {
        let task = handle.spawn_with(|| async {
            let local = Rc::new(7);
            task::yield_now().await;
            *local
        });
        assert_eq!(block_on(task).unwrap(), 7);
    });
}

#[test]
fn panics_in_the_closure_the_future_and_its_destructor_reach_the_handle() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("in drop");
        }
    }
    on_another_thread(|handle| {
        let in_closure = handle.spawn_with(|| -> std::future::Ready<()> { panic!("in closure") });
        let in_future = handle.spawn(async { panic!("in future") });
        let bomb = Bomb;
        let in_drop = handle.spawn(async move {
            pending::<()>().await;
            drop(bomb)
        });
        in_drop.abort();
        for (task, place) in [(in_closure, "closure"), (in_future, "future"), (in_drop, "drop")] {
            let error = block_on(task).unwrap_err();
            assert!(error.is_panic() && error.to_string().contains(place), "{error}");
        }
    });
}

#[test]
fn an_aborted_task_is_dropped_before_the_handle_says_so() {
    on_another_thread(|handle| {
        let ((running, started), token) = (mpsc::channel(), Arc::new(()));
        let held = Arc::clone(&token);
        let task = handle.spawn(async move {
            running.send(()).unwrap();
            pending::<()>().await;
            drop(held);
        });
        started.recv().unwrap();
        task.abort();
        assert!(block_on(task).unwrap_err().is_cancelled());
        assert_eq!(Arc::strong_count(&token), 1);
    });
}

#[test]
fn a_detached_task_runs_on() {
    on_another_thread(|handle| {
        let (sender, receiver) = oneshot::channel();
        drop(handle.spawn(async { sender.send(7) }));
        assert_eq!(block_on(receiver), Ok(7));
    });
}

#[test]
fn tasks_are_cancelled_when_the_loops_thread_ends() {
    let ((sender, handles), (stop, stopped)) = (mpsc::channel(), mpsc::channel::<()>());
    let thread = thread::spawn(move || {
        let handle = Handle::current().unwrap();
        sender.send((handle.spawn(pending::<()>()), handle)).unwrap();
        stopped.recv().unwrap_err();
    });
    let (started, handle) = handles.recv().unwrap();
    let unread = handle.spawn(async {});
    drop(stop);
    thread.join().unwrap();
    for task in [started, unread, handle.spawn(async {})] {
        assert!(block_on(task).unwrap_err().is_cancelled());
    }
}

#[test]
fn a_handle_does_not_reach_the_threads_next_loop() {
    let handle = Handle::current().unwrap();
    sdev::runtime::Builder::new().run(async {}).unwrap();
    assert!(sdev::block_on(async { handle.spawn(async {}).await }).unwrap_err().is_cancelled());
}

#[test]
fn a_handle_keeps_its_loop_between_runs_and_no_longer() {
    isolated(|| {
        let before = open_descriptors();
        let handle = sdev::block_on(async { Handle::current().unwrap() });
        let clone = handle.clone();
        let task = thread::spawn(move || clone.spawn(async { 7 })).join().unwrap();
        assert_eq!(sdev::block_on(task).unwrap(), 7);
        drop(handle);
        assert_eq!(open_descriptors(), before);
    });
}

#[sdev::test]
async fn a_task_inherits_the_priority_of_its_spawner() {
    let handle = Handle::current().unwrap();
    let job = move || {
        let spawner = task::Builder::new().priority(Priority::IDLE);
        sdev::block_on(
            spawner.spawn(async move { handle.spawn(async { task::current_priority() }).await }),
        )
    };
    assert_eq!(spawn_blocking(job).await.unwrap().unwrap().unwrap(), Priority::IDLE);
}

#[test]
fn a_panic_in_the_drop_of_a_future_that_never_arrived_is_that_of_a_detached_task() {
    let logs = capture_logs();
    let outcome = sdev::runtime::Builder::new().run(async {
        let (handle, bomb) = (Handle::current().unwrap(), on_drop(|| panic!("never arrived")));
        thread::spawn(move || drop(handle.spawn(holding(bomb)))).join().unwrap();
    });
    assert_eq!(outcome.unwrap(), sdev::runtime::Outcome::Returned(()));
    assert!(logs.contains("a detached task panicked with message \"never arrived\""));
    assert_eq!(sdev::block_on(async { 7 }), 7);
}

#[test]
fn a_builder_gives_a_task_from_another_thread_its_name_priority_and_place() {
    let describe = || async { (task::current_priority(), sdev::runtime::dump()) };
    on_another_thread(move |handle| {
        let builder = task::Builder::new().name("visitor").priority(Priority::IMPORTANT);
        let sent = (builder.clone().spawn_on(describe(), &handle).blocking_join(), this_line());
        let made = (builder.spawn_with_on(describe, &handle).blocking_join(), this_line());
        for (result, line) in [sent, made] {
            let (priority, dump) = result.unwrap();
            assert_eq!(priority, Priority::IMPORTANT);
            assert!(dump.contains(&format!("task \"visitor\" spawned at {line}")), "{dump}");
        }
    });
}

#[sdev::test(start_paused = true)]
async fn a_builder_gives_a_task_on_a_handle_its_rate_limit() {
    let (start, interval) = (sdev::time::now(), Duration::from_secs(1));
    let builder = task::Builder::new().rate_limit(RateLimit { interval, burst: 1 });
    builder.spawn_on(task::yield_now(), &Handle::current().unwrap()).await.unwrap();
    assert!(sdev::time::elapsed(start) >= interval);
}

#[test]
fn try_current_knows_a_running_loop_and_never_makes_one() {
    isolated(|| {
        let before = open_descriptors();
        assert!(Handle::try_current().is_none());
        assert!(Loop::existing_thread_default().is_none() && open_descriptors() == before);
        let handle = sdev::block_on(async { Handle::try_current() }).unwrap();
        assert!(Handle::try_current().is_none(), "the loop is alive, but not running");
        assert_eq!(sdev::block_on(handle.spawn(async { 7 })).unwrap(), 7);

        let event_loop = Loop::thread_default().unwrap();
        let is_known = |_: &_| Loop::thread_default()?.exit(Handle::try_current().is_some().into());
        let _source = event_loop.add_defer(is_known).unwrap();
        assert_eq!(event_loop.run_to_exit().unwrap(), 1);
    });
}

#[test]
fn blocking_join_gives_the_output_the_panic_or_the_cancellation() {
    on_another_thread(|handle| {
        let slept = handle.spawn(sdev::time::sleep(Duration::from_millis(5)));
        // A wake that is left over from something else must not end the wait.
        thread::current().unpark();
        slept.blocking_join().unwrap();
        assert!(handle.spawn(async { panic!("remote") }).blocking_join().unwrap_err().is_panic());
        let aborted = handle.spawn(pending::<()>());
        aborted.abort();
        assert!(aborted.blocking_join().unwrap_err().is_cancelled());
    });
    assert_eq!(spawn_blocking(|| 7).blocking_join().unwrap(), 7);
}

#[test]
fn blocking_join_ends_when_the_task_s_loop_does() {
    let mut waiter = None;
    let main = async {
        let (handle, (running, started)) = (Handle::current().unwrap(), oneshot::channel());
        let endless = async { holding(running.send(())).await };
        waiter = Some(thread::spawn(move || handle.spawn(endless).blocking_join()));
        started.await.unwrap();
    };
    sdev::runtime::Builder::new().run(main).unwrap();
    assert!(waiter.unwrap().join().unwrap().unwrap_err().is_cancelled());
}

#[sdev::test]
#[should_panic = "`.await` the handle instead"]
async fn blocking_join_in_a_task_says_what_to_do_instead() {
    let _ = spawn_blocking(|| ()).blocking_join();
}

#[test]
#[should_panic = "would block the loop's own thread"]
fn blocking_join_refuses_a_task_that_only_this_thread_could_run() {
    let _ = Handle::current().unwrap().spawn(async {}).blocking_join();
}

#[sdev::test]
async fn a_queued_task_is_not_polled_once_another_thread_has_aborted_it() {
    let task = Handle::current().unwrap().spawn(async {});
    thread::scope(|scope| drop(scope.spawn(|| task.abort())));
    assert!(task.await.unwrap_err().is_cancelled());
}

#[test]
fn a_detached_task_that_comes_too_late_for_its_loop_is_named() {
    let (logs, handle) = (capture_logs(), Handle::current().unwrap());
    sdev::runtime::Builder::new().run(async {}).unwrap();
    let (task, line) = (task::Builder::new().name("late").spawn_on(async {}, &handle), this_line());
    drop(task);
    let [report] = &logs.containing("its loop has ended")[..] else { panic!("not told once") };
    assert!(report.contains(&format!("task \"late\" spawned at {line}")), "{report}");
}
