//! With `worker_threads`, tokio's tasks run on its own threads, and ours stay on the loop.

use std::sync::{Arc, Barrier, mpsc};
use std::thread;

use futures::{AsyncReadExt, FutureExt};
use sdev::runtime::{self, Outcome};
use sdev::task::Handle;
use sdev::time::sleep;

use crate::support::{self, stderr_of, this_line};
use crate::{HOUR, MOMENT, bounded, run, with_workers};

#[test]
fn there_are_as_many_as_were_asked_for_and_they_end_with_the_run() {
    support::single_threaded(|| {
        let (here, barrier) = (thread::current().id(), Arc::new(Barrier::new(2)));
        run(with_workers(), async {
            assert_eq!(support::threads(), 3);
            let meet =
                |barrier: Arc<Barrier>| async move { (barrier.wait(), thread::current().id()).1 };
            let tasks = [barrier.clone(), barrier].map(|it| tokio::spawn(meet(it)));
            assert!(!futures::future::try_join_all(tasks).await.unwrap().contains(&here));
            assert_eq!(sdev::spawn(async { thread::current().id() }).await.unwrap(), here);
        });
        while support::threads() != 1 {
            thread::sleep(MOMENT);
        }
    });
}

#[test]
fn block_in_place_works_and_may_wait_for_the_loop() {
    bounded(|| {
        let blocking = || Handle::current().unwrap().spawn(sleep(MOMENT)).blocking_join();
        let task = async move { tokio::task::block_in_place(blocking) };
        run(with_workers(), async { tokio::spawn(task).await.unwrap().unwrap() });
    });
}

#[test]
fn block_in_place_in_main_works_as_under_tokio_s_own_attribute() {
    bounded(|| {
        let wait = || tokio::runtime::Handle::current().block_on(tokio::spawn(async { 7 }));
        assert_eq!(run(with_workers(), async { tokio::task::block_in_place(wait) }).unwrap(), 7);
    });
}

#[test]
fn a_worker_that_is_blocked_does_not_stall_the_loop() {
    bounded(|| {
        let (release, released) = mpsc::channel();
        run(with_workers(), async {
            let blocked = tokio::spawn(async move { released.recv() });
            sleep(MOMENT).await;
            release.send(()).unwrap();
            blocked.await.unwrap().unwrap();
        });
    });
}

#[test]
fn many_tasks_on_workers_hear_of_the_shutdown() {
    bounded(|| {
        let outcome = with_workers().run(async {
            let waiters: Vec<_> = (0..200).map(|_| tokio::spawn(runtime::shutdown())).collect();
            tokio::spawn(async { runtime::exit(0) });
            runtime::shutdown().await;
            futures::future::try_join_all(waiters).await.unwrap();
            tokio::spawn(runtime::shutdown()).await.is_ok()
        });
        assert_eq!(outcome.unwrap(), Outcome::Returned(true));
    });
}

#[test]
fn a_select_loop_on_a_worker_leaves_no_tasks_behind_on_the_loop() {
    bounded(|| {
        run(with_workers(), async {
            let rounds = async {
                for _ in 0..500 {
                    assert!(futures::poll!(runtime::shutdown()).is_pending());
                }
            };
            tokio::spawn(rounds).await.unwrap();
            while !runtime::dump().contains("executor: 1 tasks") {
                sleep(MOMENT).await;
            }
        });
    });
}

#[test]
fn an_exit_code_from_a_worker_counts_although_main_returns_at_once() {
    bounded(|| {
        for _ in 0..20 {
            let main = async { tokio::spawn(async { runtime::exit(3) }).await.unwrap() };
            assert_eq!(with_workers().run(main).unwrap(), Outcome::Exited(3));
        }
    });
}

#[test]
fn any_other_future_of_ours_works_there_or_names_handle() {
    async fn error_of<T: Send + 'static>(
        future: impl Future<Output = std::io::Result<T>> + Send + 'static,
    ) -> String {
        match tokio::spawn(future).await {
            Ok(Ok(_)) => "it worked".into(),
            Ok(Err(error)) => error.to_string(),
            Err(panic) => panic.to_string(),
        }
    }
    bounded(|| {
        run(with_workers(), async {
            let (mut made_here, _peer) = sdev::net::UnixStream::pair().unwrap();
            let mut waited_here = sleep(HOUR);
            assert!(futures::poll!(&mut waited_here).is_pending());
            let mut child = sdev::process::Command::new("sleep");
            let refused = [
                error_of(sleep(HOUR).map(Ok)).await,
                error_of(waited_here.map(Ok)).await,
                error_of(async move { made_here.read(&mut [0]).await }).await,
                error_of(async { sdev::net::UnixStream::pair()?.0.read(&mut [0]).await }).await,
                error_of(async move { child.arg("60").kill_on_drop(true).status().await }).await,
                error_of(async {
                    sdev::signal::Signals::new([sdev::signal::Signal::USR1])?.recv().await
                })
                .await,
            ];
            for (number, error) in refused.iter().enumerate() {
                assert!(error.contains("Handle"), "case {number}: {error}");
            }
            let working = [
                error_of(async { Ok(sdev::task::spawn_blocking(|| ()).await?) }).await,
                error_of(sdev::fs::read("/proc/self/stat")).await,
                error_of(sdev::task::yield_now().map(Ok)).await,
            ];
            assert_eq!(working, ["it worked"; 3]);
        });
    });
}

#[test]
fn a_spawn_on_a_worker_is_not_lost_in_silence() {
    bounded(|| {
        let stderr = stderr_of(|| {
            let lose = async { (drop(sdev::spawn(async {})), this_line()).1 };
            eprintln!("{}", run(with_workers(), async { tokio::spawn(lose).await.unwrap() }));
        });
        let [report, line] = stderr.lines().collect::<Vec<_>>()[..] else { panic!("{stderr}") };
        assert!(report.contains("Handle") && report.contains(line), "{stderr}");
    });
}

#[test]
fn a_blocking_job_of_tokio_s_may_run_a_loop_of_its_own() {
    bounded(|| {
        let job = || sdev::block_on(async { sdev::spawn(sleep(MOMENT)).await });
        run(with_workers(), async { tokio::task::spawn_blocking(job).await.unwrap().unwrap() });
    });
}

#[test]
fn no_workers_at_all_is_refused() {
    let error = with_workers().worker_threads(0).run(async {}).unwrap_err().to_string();
    assert!(error.contains("worker_threads"), "{error}");
}

#[test]
fn a_child_that_is_dropped_on_a_worker_is_reaped() {
    bounded(|| {
        run(with_workers(), async {
            let start =
                async { sdev::process::Command::new("sleep").arg("0.02").spawn().map(drop) };
            tokio::spawn(start).await.unwrap().unwrap();
            while support::children() != 0 {
                sleep(MOMENT).await;
            }
        });
    });
}

#[test]
fn a_file_that_is_written_on_a_worker_is_whole_when_the_run_has_ended() {
    bounded(|| {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        let create = sdev::fs::File::create(path.clone());
        let write =
            async { futures::AsyncWriteExt::write_all(&mut create.await?, &[7; 9999]).await };
        run(with_workers(), async { tokio::spawn(write).await.unwrap().unwrap() });
        assert_eq!(std::fs::read(path).unwrap(), [7; 9999]);
    });
}

#[test]
fn a_thread_that_tokio_cannot_start_is_an_error_and_does_not_delay_the_shutdown() {
    bounded(|| {
        let logs = support::capture_logs();
        run(with_workers().exit_deadline(200 * MOMENT), async {
            support::fail_system_call(libc::SYS_clone3, libc::EAGAIN);
            support::fail_system_call(libc::SYS_clone, libc::EAGAIN);
            std::panic::catch_unwind(|| tokio::task::spawn_blocking(|| ())).unwrap_err();
        });
        assert_eq!(logs.records(), []);
        assert!(with_workers().run(async {}).unwrap_err().to_string().contains("start tokio"));
    });
}

#[test]
fn a_hook_that_is_added_on_a_worker_is_refused_with_the_name_of_handle() {
    bounded(|| {
        let add = async { runtime::on_exit(sdev::Priority::NORMAL, async {}) };
        let error = run(with_workers(), async { tokio::spawn(add).await }).unwrap_err();
        assert!(error.to_string().contains("Handle"), "{error}");
    });
}
