//! A panic ends one task, and everything is dropped once.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Poll;

use sdev::task::yield_now;
use sdev::{block_on, spawn};

use crate::support::{Trail, capture_logs, holding, on_drop};

#[sdev::test]
async fn a_joined_task_s_panic_comes_with_its_payload() {
    let trail = Trail::new();
    let local = trail.when_dropped("local");
    let task = spawn(async move {
        let _local = local;
        panic!("boom {}", 1 + 1);
    });
    let error = task.await.unwrap_err();
    assert!(error.is_panic() && !error.is_cancelled());
    assert_eq!(error.to_string(), r#"task panicked with message "boom 2""#);
    let payload = error.into_panic();
    assert!(payload.is::<String>() || payload.is::<&str>());
    assert_eq!(trail.events(), ["local"]);
}

#[test]
fn a_detached_task_s_panic_is_logged_and_the_loop_goes_on() {
    let logs = capture_logs();
    block_on(async {
        spawn(async { panic!("before the handle went") });
        let late = spawn(async { panic!("after the handle went") });
        yield_now().await;
        drop(late);
        assert_eq!(spawn(async { 1 }).await.unwrap(), 1);
    });
    assert!(logs.contains("before the handle went") && logs.contains("after the handle went"));
}

#[sdev::test]
async fn a_panic_in_a_future_s_destructor_is_the_task_s_result() {
    let trail = Trail::new();
    let bomb = || (on_drop(|| panic!("in drop")), trail.when_dropped("neighbour"));
    let aborted = spawn(holding(bomb()));
    aborted.abort();
    assert!(aborted.await.unwrap_err().is_panic());

    let (held, mut output) = (bomb(), Some(trail.when_dropped("output")));
    let finished = spawn(std::future::poll_fn(move |_| {
        let _held = &held;
        Poll::Ready(output.take())
    }));
    assert!(finished.await.is_err_and(|error| error.is_panic()));
    assert_eq!(trail.events(), ["neighbour", "neighbour", "output"]);
}

#[test]
fn a_panic_in_an_unwanted_output_s_destructor_is_logged() {
    let logs = capture_logs();
    block_on(async {
        spawn(async { on_drop(|| panic!("detached output")) });
        let kept = spawn(async { on_drop(|| panic!("untaken output")) });
        yield_now().await;
        drop(kept);
    });
    assert!(logs.contains("detached output") && logs.contains("untaken output"));
}

#[test]
fn block_on_passes_its_future_s_panic_on_and_the_loop_stays_valid() {
    let survivor = spawn(async {
        yield_now().await;
        7
    });
    let panic = catch_unwind(|| block_on(async { panic!("root") })).unwrap_err();
    assert_eq!(panic.downcast_ref(), Some(&"root"));
    assert_eq!(block_on(survivor).unwrap(), 7);
}

#[test]
fn a_callback_s_panic_drops_block_on_s_borrowing_future() {
    let (trail, event_loop) = (Trail::new(), sdev::event::Loop::thread_default().unwrap());
    let _source = event_loop.add_defer(|_| panic!("callback")).unwrap();
    let run = || block_on(holding(trail.when_dropped("root")));
    assert!(catch_unwind(AssertUnwindSafe(run)).is_err());
    assert_eq!(trail.events(), ["root"]);
    assert_eq!(block_on(async { 1 }), 1);
}
