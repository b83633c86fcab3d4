//! Sets of tasks.

use std::future::pending;
use std::rc::Rc;
use std::time::Duration;

use futures::channel::oneshot;
use futures::{StreamExt, poll};
use sdev::Priority;
use sdev::task::{self, JoinSet, yield_now};
use sdev::time::sleep;

/// Tasks that never end, each with a clone of `token`.
fn holders(token: &Rc<()>) -> JoinSet<()> {
    let hold = |token| async move {
        pending::<()>().await;
        drop(token);
    };
    (0..3).map(|_| hold(Rc::clone(token))).collect()
}

#[sdev::test(start_paused = true)]
async fn results_come_in_the_order_in_which_tasks_finish() {
    let nap = |seconds| async move {
        sleep(Duration::from_secs(seconds)).await;
        seconds
    };
    let mut set: JoinSet<_> = [3, 1, 2].map(nap).into_iter().collect();
    assert!(set.try_join_next().is_none());
    assert!(poll!(Box::pin(set.join_next())).is_pending());
    assert_eq!(set.join_next().await.unwrap().unwrap(), 1);
    set.spawn(nap(9));
    assert_eq!(set.len(), 3);
    assert_eq!(set.by_ref().map(Result::unwrap).collect::<Vec<_>>().await, [2, 3, 9]);
    assert!(set.is_empty() && set.join_next().await.is_none());
}

#[sdev::test]
async fn dropping_the_set_aborts_its_tasks_polled_or_not() {
    let token = Rc::new(());
    let polled = holders(&token);
    yield_now().await;
    drop((polled, holders(&token)));
    yield_now().await;
    assert_eq!(Rc::strong_count(&token), 1);
}

#[sdev::test]
async fn aborted_and_panicked_tasks_give_their_errors() {
    let mut set = holders(&Rc::new(()));
    set.spawn(async { panic!("in a member") });
    assert!(set.join_next().await.unwrap().unwrap_err().is_panic());
    set.abort_all();
    let cancelled = set.map(|result| result.unwrap_err().is_cancelled());
    assert_eq!(cancelled.collect::<Vec<_>>().await, [true; 3]);
}

#[sdev::test]
async fn shutdown_returns_once_every_task_is_dropped() {
    let token = Rc::new(());
    let mut set = holders(&token);
    set.shutdown().await;
    assert_eq!((set.len(), Rc::strong_count(&token)), (0, 1));
}

#[sdev::test]
async fn detached_tasks_run_on_and_are_not_taken_for_later_members() {
    let (sender, receiver) = oneshot::channel();
    let mut set = JoinSet::new();
    set.spawn(async { sender.send(7).unwrap() });
    set.detach_all();
    set.spawn(pending());
    set.spawn(async {});
    assert_eq!(receiver.await, Ok(7));
    set.join_next().await.unwrap().unwrap();
    assert_eq!(set.len(), 1);
}

#[sdev::test]
async fn a_builder_spawns_into_a_set() {
    let mut set = JoinSet::new();
    let builder = task::Builder::new().priority(Priority::IDLE);
    builder.spawn_into(&mut set, async { task::current_priority() });
    assert_eq!(set.join_next().await.unwrap().unwrap(), Priority::IDLE);
}

/// Looking through the waiting tasks for each result would take ten billion steps.
#[sdev::test]
async fn waiting_tasks_add_nothing_to_the_cost_of_a_result() {
    let mut set: JoinSet<_> = (0..100_000).map(|_| pending()).collect();
    for number in 0..100_000 {
        set.spawn(async move { number });
        assert_eq!(set.join_next().await.unwrap().unwrap(), number);
    }
}
