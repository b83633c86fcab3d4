//! Each runtime's futures work in the other's tasks.

use std::io::{self, Write};
use std::thread;
use std::time::Instant;

use futures::channel::oneshot;
use sdev::event::{Clock, Loop};
use sdev::task::{self, Handle};
use sdev::{Priority, runtime};

use crate::support::{self, Trail, capture_logs};
use crate::{HOUR, MOMENT, either_way, hosted, on_one_thread, run};

/// Makes a task, a socket, a timer and a child of tokio's at once, and gives a future that has to
/// wait for each.
fn use_tokio() -> impl Future<Output = ()> + Send {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    let (start, nap) = (Instant::now(), tokio::time::sleep(2 * MOMENT));
    let (mut ours, mut theirs) = tokio::net::UnixStream::pair().unwrap();
    let writer = tokio::spawn(async move {
        tokio::time::sleep(MOMENT).await;
        theirs.write_u8(7).await
    });
    let mut child = tokio::process::Command::new("sh").args(["-c", "exit 3"]).spawn().unwrap();
    async move {
        assert_eq!(ours.read_u8().await.unwrap(), 7);
        writer.await.unwrap().unwrap();
        nap.await;
        assert!(start.elapsed() >= 2 * MOMENT);
        assert_eq!(child.wait().await.unwrap().code(), Some(3));
    }
}

#[test]
fn tokio_works_in_main_and_in_tasks_of_any_priority() {
    either_way(|builder| {
        run(builder, async {
            use_tokio().await;
            for priority in [Priority::IMPORTANT, Priority::NORMAL, Priority::IDLE] {
                let builder = task::Builder::new().priority(priority);
                builder.spawn(async { use_tokio().await }).await.unwrap();
            }
        });
    });
}

#[test]
fn tokio_works_in_a_callback() {
    either_way(|builder| {
        run(builder, async {
            let (sender, receiver) = oneshot::channel();
            let mut sender = Some(sender);
            let callback = move |_: &_, _| {
                let (work, sender) = (use_tokio(), sender.take().unwrap());
                tokio::spawn(async {
                    work.await;
                    sender.send(())
                });
                Ok(())
            };
            let event_loop = Loop::thread_default().unwrap();
            let _timer = event_loop.add_time_relative(Clock::Monotonic, MOMENT, MOMENT, callback);
            receiver.await.unwrap();
        });
    });
}

#[test]
fn tokio_works_in_an_exit_hook() {
    either_way(|builder| {
        let trail = Trail::new();
        let done = trail.when_polled(());
        let hook = async {
            use_tokio().await;
            done.await;
        };
        run(builder, async { runtime::on_exit(Priority::NORMAL, hook) });
        assert_eq!(trail.events(), [()]);
    });
}

#[test]
fn tokio_s_pool_files_locals_and_yields_work_in_our_tasks() {
    tokio::task_local!(static NUMBER: u8);
    either_way(|builder| {
        run(builder, async {
            let tokio = tokio::runtime::Handle::current();
            let job = move || tokio.block_on(async { tokio::time::sleep(MOMENT).await });
            tokio::task::spawn_blocking(job).await.unwrap();
            assert!(!tokio::fs::read("/proc/self/stat").await.unwrap().is_empty());
            let scoped = NUMBER.scope(7, async {
                tokio::task::yield_now().await;
                NUMBER.get()
            });
            assert_eq!(sdev::spawn(scoped).await.unwrap(), 7);
            let local = async { tokio::task::spawn_local(tokio::time::sleep(MOMENT)).await };
            tokio::task::LocalSet::new().run_until(local).await.unwrap();
        });
    });
}

#[test]
fn our_timers_sockets_children_signals_and_files_work_in_tokio_s_tasks() {
    async fn use_sdev() -> io::Result<()> {
        use futures::AsyncReadExt;
        use sdev::signal::{Signal, Signals};
        let start = Instant::now();
        sdev::time::sleep(MOMENT).await;
        assert!(start.elapsed() >= MOMENT);
        let (ours, mut peer) = std::os::unix::net::UnixStream::pair()?;
        let (mut ours, mut byte) = (sdev::io::Async::new(ours)?, [0]);
        assert!(sdev::time::timeout(MOMENT, ours.read(&mut byte)).await.is_err());
        tokio::spawn(async move { peer.write_all(b"!") });
        ours.read_exact(&mut byte).await?;

        let mut signals = Signals::new([Signal::USR1])?;
        let script = "kill -USR1 $PPID; exit 3";
        let mut child = sdev::process::Command::new("sh").args(["-c", script]).spawn()?;
        assert_eq!(signals.recv().await?.signal(), Signal::USR1);
        assert_eq!(child.wait().await?.code(), Some(3));
        assert!(!sdev::fs::read("/proc/self/stat").await?.is_empty());
        Ok(task::spawn_blocking(|| ()).await?)
    }
    on_one_thread(async || {
        let logs = capture_logs();
        tokio::spawn(use_sdev()).await.unwrap().unwrap();
        assert_eq!(logs.records(), []);
    });
}

#[test]
fn tokio_s_tasks_reach_the_loop_of_main_through_a_handle() {
    either_way(|builder| {
        let ask = async {
            assert!(Handle::try_current().is_some());
            let local = || async { (thread::current().id(), task::current_priority()) };
            Handle::current().unwrap().spawn_with(local).await.unwrap()
        };
        let answer = run(builder, async { tokio::spawn(ask).await.unwrap() });
        assert_eq!(answer, (thread::current().id(), Priority::NORMAL));
    });
}

#[test]
fn so_do_tokio_s_blocking_jobs() {
    either_way(|builder| {
        let job = || Handle::current().unwrap().spawn(async { thread::current().id() });
        let main = async { tokio::task::spawn_blocking(move || job().blocking_join()).await };
        assert_eq!(run(builder, main).unwrap().unwrap(), thread::current().id());
    });
}

#[test]
fn tokio_s_tasks_can_spawn_ours_and_add_hooks() {
    crate::bounded(|| {
        let ((task, task_ran), (hook, mut hook_ran)) = (oneshot::channel(), oneshot::channel());
        run(hosted(), async {
            tokio::spawn(async {
                sdev::spawn(async { task.send(()) });
                runtime::on_exit(Priority::NORMAL, async { hook.send(()).unwrap() });
            });
            task_ran.await.unwrap();
        });
        assert_eq!(hook_ran.try_recv(), Ok(Some(())));
    });
}

#[test]
fn there_is_no_helper_thread_and_an_idle_program_does_not_wake() {
    let check = |builder, most_wake_ups| {
        run(builder, async {
            let (silent, _peer) = tokio::net::UnixStream::pair().unwrap();
            tokio::spawn(async move { silent.readable().await });
            tokio::spawn(sdev::time::sleep(HOUR));
            tokio::spawn(tokio::time::sleep(HOUR));
            use_tokio().await;
            sdev::time::sleep(20 * MOMENT).await;
            let (switches, cpu) = (support::context_switches(), support::cpu_time());
            sdev::time::sleep(100 * MOMENT).await;
            assert!(support::context_switches() - switches <= most_wake_ups);
            assert!(support::cpu_time() - cpu < 10 * MOMENT, "the thread spins");
            assert_eq!(support::threads(), 1);
        });
    };
    support::single_threaded(|| check(hosted(), 1));
    // The watch for stalls has a timer, which stops when it first finds the thread idle.
    support::single_threaded(|| check(hosted().stall_warning(20 * MOMENT), 2));
}

#[sdev::test]
#[should_panic = "no reactor running"]
async fn without_the_option_tokio_s_own_panic_says_what_is_missing() {
    tokio::spawn(async {});
}
