//! Together, tokio's tasks take turns with sdev's at the normal priority.

use std::future::poll_fn;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::BoxFuture;
use sdev::Priority;
use sdev::task::Builder;

use crate::support::burn;
use crate::{MOMENT, on_one_thread};

macro_rules! for_ever {
    ($step:expr) => {
        async move {
            loop {
                _ = $step.await;
            }
        }
        .boxed()
    };
}

type MakeFuture = fn() -> BoxFuture<'static, ()>;

/// The ways in which a task can be always ready.
pub const BUSY: [(&str, MakeFuture); 9] = [
    ("wakes itself", || poll_fn(|cx| (cx.waker().wake_by_ref(), Poll::Pending).1).boxed()),
    ("our yield", || for_ever!(sdev::task::yield_now())),
    ("tokio's yield", || for_ever!(tokio::task::yield_now())),
    ("our timers", || for_ever!(sdev::time::sleep(Duration::ZERO))),
    ("tokio's tasks", || for_ever!(tokio::spawn(async {}))),
    ("our tasks", || for_ever!(sdev::task::Handle::current().unwrap().spawn(async {}))),
    ("tokio's channel", || {
        let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
        for_ever!((sender.send(()), receiver.recv()).1)
    }),
    ("our socket", || {
        let (mut at_eof, _) = sdev::net::UnixStream::pair().unwrap();
        for_ever!(futures::AsyncReadExt::read(&mut at_eof, &mut [0]))
    }),
    ("tokio's socket", || {
        let (mut at_eof, _) = tokio::net::UnixStream::pair().unwrap();
        for_ever!(tokio::io::AsyncReadExt::read(&mut at_eof, &mut [0]))
    }),
];

/// Waits for a timer and a socket of each runtime.
async fn wait_for_both_kinds_of_event() {
    let (ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
    theirs.set_nonblocking(true).unwrap();
    let mut ours = sdev::io::Async::new(ours).unwrap();
    let mut theirs = tokio::net::UnixStream::from_std(theirs).unwrap();
    let in_ours = async {
        sdev::time::sleep(MOMENT).await;
        ours.get_ref().write_all(b"!").unwrap();
        futures::AsyncReadExt::read_exact(&mut ours, &mut [0]).await.unwrap();
    };
    let in_theirs = async {
        tokio::io::AsyncReadExt::read_u8(&mut theirs).await.unwrap();
        tokio::time::sleep(MOMENT).await;
        tokio::io::AsyncWriteExt::write_u8(&mut theirs, 1).await.unwrap();
    };
    futures::join!(in_ours, in_theirs);
}

async fn tasks_of_both_runtimes_are_served() {
    sdev::spawn(wait_for_both_kinds_of_event()).await.unwrap();
    tokio::spawn(wait_for_both_kinds_of_event()).await.unwrap();
}

#[test]
fn a_tokio_task_that_is_always_ready_starves_nobody() {
    on_one_thread(async || {
        for (name, busy) in BUSY {
            println!("{name}");
            let task = tokio::spawn(busy());
            tasks_of_both_runtimes_are_served().await;
            task.abort();
            assert!(task.await.unwrap_err().is_cancelled());
        }
    });
}

#[test]
fn one_of_our_tasks_that_is_always_ready_starves_nobody_of_its_priority_or_above() {
    on_one_thread(async || {
        for priority in [Priority::NORMAL, Priority::IDLE] {
            for (name, busy) in BUSY {
                println!("{name} at {priority}");
                let task = Builder::new().priority(priority).spawn(busy());
                tasks_of_both_runtimes_are_served().await;
                task.abort();
                assert!(task.await.unwrap_err().is_cancelled());
            }
        }
    });
}

#[test]
fn a_callback_that_is_always_on_starves_nobody() {
    on_one_thread(async || {
        let source = sdev::event::Loop::thread_default().unwrap().add_defer(|_| Ok(())).unwrap();
        source.set_mode(sdev::event::Mode::On).unwrap();
        tasks_of_both_runtimes_are_served().await;
    });
}

/// A task that is always ready, works for 20 µs in each poll, and tells `on_poll` of it.
fn worker(mut on_poll: impl FnMut() + Send) -> impl Future<Output = ()> + Send {
    poll_fn(move |cx| {
        on_poll();
        burn(Duration::from_micros(20));
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

fn counter() -> (Arc<AtomicU32>, impl Fn() + Clone + Send) {
    let count = Arc::new(AtomicU32::new(0));
    (Arc::clone(&count), move || _ = count.fetch_add(1, Relaxed))
}

#[test]
fn an_urgent_timer_among_a_thousand_busy_tokio_tasks_waits_for_under_a_millisecond_of_their_work() {
    on_one_thread(async || {
        let deadline = Arc::new(std::sync::Mutex::new(Instant::now()));
        let (late_polls, count) = counter();
        for _ in 0..1000 {
            let (deadline, count) = (Arc::clone(&deadline), count.clone());
            let is_due = move || *deadline.lock().unwrap() <= Instant::now();
            tokio::spawn(worker(move || _ = is_due().then(&count)));
        }
        let urgent = Builder::new().priority(Priority::IMPORTANT).spawn(async move {
            for round in 0..30 {
                let next = Instant::now() + Duration::from_micros(3000 + 37 * round);
                *deadline.lock().unwrap() = next;
                late_polls.store(0, Relaxed);
                sdev::time::sleep_until(next).accuracy(Duration::from_micros(1)).await;
                assert!(late_polls.load(Relaxed) < 50, "{late_polls:?} polls of 20 µs came first");
            }
        });
        urgent.await.unwrap();
    });
}

#[test]
fn an_urgent_task_that_a_tokio_task_wakes_overtakes_the_rest_of_them() {
    on_one_thread(async || {
        let ((polls, count), (wake, woken)) = (counter(), futures::channel::oneshot::channel());
        (0..500).for_each(|_| drop(tokio::spawn(worker(count.clone()))));
        let so_far = Arc::clone(&polls);
        tokio::spawn(async move { wake.send(so_far.load(Relaxed)) });
        (0..500).for_each(|_| drop(tokio::spawn(worker(count.clone()))));
        let urgent = Builder::new().priority(Priority::IMPORTANT);
        let overtaken_by = urgent.spawn(woken.map(move |at| polls.load(Relaxed) - at.unwrap()));
        let polls = overtaken_by.await.unwrap();
        assert!(polls < 50, "{polls} polls came first");
    });
}

#[test]
fn busy_tasks_of_the_two_runtimes_both_get_a_fair_share() {
    on_one_thread(async || {
        let ((ours, count_ours), (theirs, count_theirs)) = (counter(), counter());
        for _ in 0..20 {
            sdev::spawn(worker(count_ours.clone()));
            tokio::spawn(worker(count_theirs.clone()));
        }
        while ours.load(Relaxed) + theirs.load(Relaxed) < 5000 {
            sdev::time::sleep(MOMENT).await;
        }
        assert!(ours.load(Relaxed).min(theirs.load(Relaxed)) > 500, "{ours:?} and {theirs:?}");
    });
}

#[test]
fn tokio_s_tasks_wait_while_a_more_urgent_task_is_ready() {
    on_one_thread(async || {
        let (polls, count) = counter();
        tokio::spawn(worker(count));
        let urgent = Builder::new().priority(Priority::IMPORTANT).spawn(async move {
            let before = polls.load(Relaxed);
            for _ in 0..200 {
                burn(Duration::from_micros(50));
                sdev::task::yield_now().await;
            }
            polls.load(Relaxed) - before
        });
        assert_eq!(urgent.await.unwrap(), 0);
    });
}

#[test]
fn an_urgent_task_that_is_always_ready_starves_no_timer_or_channel_of_its_equals() {
    on_one_thread(async || {
        let urgent = Builder::new().priority(Priority::IMPORTANT);
        let equal = urgent.spawn(async {
            let busy = sdev::spawn(worker(|| ()));
            sdev::time::sleep(MOMENT).await;
            sdev::time::timeout(MOMENT, std::future::pending::<()>()).await.unwrap_err();
            let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
            for number in 0..1000 {
                sender.send(number).unwrap();
                assert_eq!(receiver.recv().await, Some(number));
            }
            busy.abort();
        });
        equal.await.unwrap();
    });
}

#[test]
fn nor_does_it_starve_the_deadline_of_the_shutdown() {
    crate::bounded(|| {
        let logs = crate::support::capture_logs();
        let main = async { sdev::runtime::on_exit(Priority::IMPORTANT, worker(|| ())) };
        crate::run(crate::hosted().exit_deadline(MOMENT), main);
        assert!(logs.contains("an exit hook did not finish"));
    });
}
