//! Spawning onto a loop from other threads.

use std::future::pending;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::thread;

use futures::channel::oneshot;
use futures::executor::block_on;
use futures::future::join_all;
use sdev::Priority;
use sdev::task::{self, Handle, spawn_blocking};

use crate::support::{capture_logs, holding, isolated, on_drop, open_descriptors};

/// Runs `body` on another thread, with the handle of a loop that runs on this one.
fn from_afar(body: impl FnOnce(Handle) + Send + 'static) {
    let handle = Handle::current().unwrap();
    sdev::block_on(spawn_blocking(|| body(handle))).unwrap();
}

#[test]
fn tasks_from_many_threads_run_on_the_loops_thread() {
    let home = thread::current().id();
    from_afar(move |handle| {
        let spawn_many = || {
            let spawn = |number| handle.spawn(async move { (number, thread::current().id()) });
            let results = block_on(join_all((0..500).map(spawn)));
            assert!(results.into_iter().map(Result::unwrap).eq((0..500).map(|it| (it, home))));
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
    from_afar(|handle| {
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
    from_afar(|handle| {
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
    from_afar(|handle| {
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
    from_afar(|handle| {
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
    let afar = move || {
        let spawner = task::Builder::new().priority(Priority::IDLE);
        sdev::block_on(
            spawner.spawn(async move { handle.spawn(async { task::current_priority() }).await }),
        )
    };
    assert_eq!(spawn_blocking(afar).await.unwrap().unwrap().unwrap(), Priority::IDLE);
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
