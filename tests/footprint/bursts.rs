//! Memory goes back after a burst, and stays for waves.

use std::future::pending;
use std::time::{Duration, Instant};

use sdev::event::Loop;
use sdev::runtime::{Builder, metrics};
use sdev::task::{JoinHandle, JoinSet, yield_now};
use sdev::time::{sleep, timeout};
use sdev::{block_on, spawn};

use crate::support::{isolated, skip};

const TASKS: usize = 100_000;
const HOUR: Duration = Duration::from_secs(3600);
const MOMENT: Duration = Duration::from_millis(20);

/// The process's own resident memory in KiB, without that of files.
fn resident() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim_end_matches("kB").trim().parse().unwrap()
}

fn measuring(body: impl FnOnce()) {
    if cfg!(sanitizing) {
        // Not a skip, which would fail in CI: under a sanitizer tasks are on its heap.
        return;
    }
    if std::fs::read_to_string("/proc/self/status").is_ok_and(|it| it.contains("RssAnon:")) {
        isolated(body);
    } else {
        skip("the kernel does not tell the resident memory");
    }
}

async fn waiter() {
    _ = timeout(HOUR, sleep(HOUR)).await;
}

/// Gives `TASKS` tasks that have all set their timers.
async fn burst() -> Vec<JoinHandle<()>> {
    let tasks = (0..TASKS).map(|_| spawn(waiter())).collect();
    spawn(async {}).await.unwrap();
    tasks
}

async fn end(tasks: Vec<JoinHandle<()>>) {
    tasks.iter().for_each(JoinHandle::abort);
    for task in tasks {
        task.await.unwrap_err();
    }
}

/// Waits until the loop has only so many timers.
async fn tidy(timers: usize) {
    let start = Instant::now();
    sleep(MOMENT).await;
    while metrics().timers > timers {
        assert!(start.elapsed() < Duration::from_secs(20), "a timer stays");
        sleep(MOMENT).await;
    }
}

#[track_caller]
fn assert_mostly_given_back(before: usize, peak: usize) {
    let (kept, taken) = (resident().saturating_sub(before), peak - before);
    assert!(kept < taken / 8, "{kept} of {taken} KiB are kept");
}

#[test]
fn memory_goes_back_although_the_bursts_last_task_lives_on_and_then_no_timer_is_left() {
    measuring(|| {
        block_on(async {
            let before = resident();
            let mut tasks = burst().await;
            let (peak, survivor) = (resident(), tasks.pop().unwrap());
            end(tasks).await;
            tidy(2).await;
            assert_mostly_given_back(before, peak);

            // The slots and timers that were given back work again, and the survivor's still do.
            end(burst().await).await;
            assert!(!survivor.is_finished());
            end(vec![survivor]).await;
        });
    });
}

#[test]
fn a_join_set_that_lives_on_gives_its_memory_back() {
    measuring(|| {
        block_on(async {
            let before = resident();
            let mut set: JoinSet<()> = (0..TASKS).map(|_| waiter()).collect();
            spawn(async {}).await.unwrap();
            let peak = resident();
            set.shutdown().await;
            tidy(0).await;
            assert_mostly_given_back(before, peak);
        });
    });
}

#[test]
fn waves_keep_their_memory() {
    measuring(|| {
        block_on(async {
            let wave = async || {
                let tasks: Vec<_> = (0..2000).map(|_| spawn(holding_a_kilobyte())).collect();
                spawn(async {}).await.unwrap();
                let peak = resident();
                end(tasks).await;
                sleep(MOMENT).await;
                peak.saturating_sub(resident())
            };
            let start = Instant::now();
            while start.elapsed() < Duration::from_secs(2) {
                let (began, given_back) = (Instant::now(), wave().await);
                // On a machine that stalls, the gap may really have been a long one.
                assert!(given_back < 500 || began.elapsed() > Duration::from_millis(500));
            }
        });
    });
}

async fn holding_a_kilobyte() {
    let bytes = [1_u8; 1024];
    pending::<()>().await;
    std::hint::black_box(&bytes);
}

#[test]
fn results_outlive_their_executor_and_take_its_memory_with_them() {
    measuring(|| {
        let (before, mut tasks) = (resident(), Vec::new());
        let run = Builder::new().run(async {
            tasks.extend((0..TASKS).map(|number| spawn(async move { [number; 16] })));
            spawn(async {}).await.unwrap();
        });
        run.unwrap();
        let peak = resident();
        for (number, task) in tasks.into_iter().enumerate() {
            assert_eq!(futures::executor::block_on(task).unwrap(), [number; 16]);
        }
        assert_mostly_given_back(before, peak);
    });
}

#[test]
fn a_task_whose_abort_handle_was_dropped_keeps_its_name_and_can_have_another() {
    block_on(async {
        let task = sdev::task::Builder::new().name("kept").spawn(pending::<()>());
        drop(task.abort_handle());
        assert!(sdev::runtime::dump().to_string().contains("\"kept\""));
        let (first, second) = (task.abort_handle(), task.abort_handle());
        drop(first);
        second.abort();
        assert!(task.await.unwrap_err().is_cancelled() && second.is_finished());
    });
}

#[test]
fn tidying_does_not_keep_the_loop_alive() {
    isolated(|| {
        block_on(async {
            end(burst().await).await;
            yield_now().await;
        });
        assert!(Loop::existing_thread_default().is_none());
    });
}

#[test]
fn tasks_of_any_alignment_get_it() {
    async fn check<T: Default + 'static>() {
        let aligned = async || {
            let value = T::default();
            yield_now().await;
            std::ptr::from_ref(std::hint::black_box(&value)).is_aligned()
        };
        for task in (0..2000).map(|_| spawn(aligned())).collect::<Vec<_>>() {
            assert!(task.await.unwrap());
        }
    }
    #[derive(Default)]
    #[repr(align(64))]
    struct Line(#[expect(dead_code)] u8);
    #[derive(Default)]
    #[repr(align(256))]
    struct Wide(#[expect(dead_code)] u8);
    block_on(async {
        check::<u128>().await;
        check::<Line>().await;
        check::<Wide>().await;
    });
}
