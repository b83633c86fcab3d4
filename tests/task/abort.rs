//! Abort handles.

use std::future::pending;
use std::thread;

use futures::channel::oneshot;
use sdev::runtime::Builder;
use sdev::task::{AbortHandle, JoinSet, yield_now};

#[test]
fn an_abort_handle_can_cross_threads() {
    fn check<T: Clone + Send + Sync + Unpin>() {}
    check::<AbortHandle>();
}

#[sdev::test]
async fn a_task_is_aborted_from_another_thread_and_every_handle_learns_of_it() {
    let task = sdev::spawn(pending::<()>());
    let handles: Vec<_> = (0..1000).map(|_| task.abort_handle()).collect();
    yield_now().await;
    assert!(!handles.iter().any(AbortHandle::is_finished));
    let sent = handles[0].clone();
    let thread = thread::spawn(move || sent.abort());
    assert!(task.await.unwrap_err().is_cancelled());
    assert!(handles.iter().all(AbortHandle::is_finished));
    thread.join().unwrap();
}

#[sdev::test]
async fn one_member_of_a_set_is_aborted() {
    let mut set = JoinSet::new();
    let [first, second] = [(); 2].map(|()| set.spawn(pending::<()>()));
    second.abort();
    assert!(set.join_next().await.unwrap().unwrap_err().is_cancelled());
    assert_eq!((first.is_finished(), second.is_finished()), (false, true));
}

#[sdev::test]
async fn a_detached_task_aborts_itself() {
    let (sender, receiver) = oneshot::channel::<AbortHandle>();
    let (alive, dropped) = oneshot::channel::<()>();
    let task = sdev::spawn(async move {
        let _alive = alive;
        receiver.await.unwrap().abort();
        pending::<()>().await;
    });
    sender.send(task.abort_handle()).unwrap();
    drop(task);
    assert!(dropped.await.is_err());
}

#[sdev::test]
async fn a_finished_task_s_handles_know_nothing_of_the_next_in_its_slot() {
    let mut task = sdev::spawn(async {});
    let early = task.abort_handle();
    (&mut task).await.unwrap();
    let late = task.abort_handle();
    let successor = sdev::spawn(async {});
    assert!(!successor.abort_handle().is_finished());
    for handle in [early, late] {
        assert!(handle.is_finished());
        handle.abort();
    }
    successor.await.unwrap();
}

#[test]
fn a_task_has_finished_once_its_loop_is_gone() {
    let mut handle = None;
    let main = async { handle = Some(sdev::spawn(pending::<()>()).abort_handle()) };
    Builder::new().run(main).unwrap();
    assert!(handle.is_some_and(|handle| handle.is_finished()));
}
