//! The channels, locks and `select!` of futures and of tokio.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use futures::executor::block_on;
use futures::{FutureExt, SinkExt, StreamExt};
use sdev::time::sleep;
use tokio::sync::{Mutex, Notify, broadcast, mpsc, oneshot, watch};

const COUNT: u32 = 10_000;

/// Acts on another thread, once the loop has had time to fall asleep.
fn later(action: impl FnOnce() + Send + 'static) {
    thread::spawn(|| {
        thread::sleep(Duration::from_millis(20));
        action();
    });
}

#[sdev::test]
async fn a_futures_channel_carries_values_from_a_task_and_from_a_thread() {
    let (sender, receiver) = futures::channel::mpsc::channel(0);
    let send = async |mut sender: futures::channel::mpsc::Sender<u32>, first| {
        for number in first..first + COUNT {
            sender.send(number).await.unwrap();
        }
    };
    sdev::spawn(send(sender.clone(), 0));
    later(move || block_on(send(sender, COUNT)));
    let mut received: Vec<_> = receiver.collect().await;
    received.sort_by_key(|&number| number >= COUNT);
    assert!(received.into_iter().eq(0..2 * COUNT));
}

#[sdev::test(start_paused = true)]
async fn futures_select_takes_sleeps_channels_and_tasks_as_they_come() {
    let seconds = |count| sleep(Duration::from_secs(count));
    let (sender, mut receiver) = futures::channel::oneshot::channel();
    let task = sdev::spawn(async move {
        seconds(1).await;
        sender.send("channel").unwrap();
        seconds(2).await;
        "task"
    });
    let (mut task, mut nap, mut order) = (task.fuse(), seconds(2), Vec::new());
    loop {
        order.push(futures::select! {
            word = task => word.unwrap(),
            () = nap => "sleep",
            word = receiver => word.unwrap(),
            complete => break,
        });
    }
    assert_eq!(order, ["channel", "sleep", "task"]);
}

#[sdev::test]
async fn tokio_channels_go_back_and_forth_with_a_thread() {
    let (ask, mut questions) = mpsc::channel::<(u32, oneshot::Sender<u32>)>(1);
    later(move || {
        while let Some((number, answer)) = questions.blocking_recv() {
            answer.send(2 * number).unwrap();
        }
    });
    for number in 0..COUNT / 10 {
        let (answer, answered) = oneshot::channel();
        ask.send((number, answer)).await.unwrap();
        assert_eq!(answered.await, Ok(2 * number));
    }
}

#[sdev::test]
async fn tokio_watch_broadcast_and_notify_wake_the_loop_from_a_thread() {
    let (sender, mut watched) = watch::channel(0);
    later(move || sender.send(1).unwrap());
    assert_eq!(*watched.wait_for(|&value| value != 0).await.unwrap(), 1);

    let (sender, mut heard) = broadcast::channel(1);
    later(move || drop(sender.send(2)));
    assert_eq!(heard.recv().await, Ok(2));

    let notify = Arc::new(Notify::new());
    let notifier = Arc::clone(&notify);
    later(move || notifier.notify_one());
    tokio::select! {
        () = notify.notified() => {}
        () = sleep(Duration::from_secs(30)) => panic!("the loop was not woken"),
    }
}

#[sdev::test]
async fn a_tokio_mutex_passes_from_a_thread_to_a_task() {
    let mutex = Arc::new(Mutex::new("before"));
    let mut guard = Arc::clone(&mutex).lock_owned().await;
    later(move || *guard = "after");
    assert_eq!(*mutex.lock().await, "after");
}
