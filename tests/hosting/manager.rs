//! What the service manager hears of a program that hosts tokio.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use sdev::service;

use crate::fairness::BUSY;
use crate::support::set_env;
use crate::{MOMENT, bounded, either_way, hosted, run};

const PING: &str = "WATCHDOG=1";
const PERIOD: Duration = Duration::from_millis(40);

/// Plays the manager of this process, and asks for pings.
struct Manager {
    socket: UnixDatagram,
    _folder: tempfile::TempDir,
}

impl Manager {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("notify");
        set_env("NOTIFY_SOCKET", Some(&path));
        set_env("WATCHDOG_USEC", Some(PERIOD.as_micros().to_string()));
        set_env("WATCHDOG_PID", None::<&str>);
        let socket = UnixDatagram::bind(path).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self { socket, _folder: folder }
    }

    /// What has arrived since the last call.
    fn drain(&self) -> Vec<String> {
        let mut buffer = [0; 256];
        let next = || self.socket.recv(&mut buffer).ok().map(|count| buffer[..count].to_vec());
        std::iter::from_fn(next).map(|text| String::from_utf8(text).unwrap()).collect()
    }

    /// Waits for two more pings, on another thread so that the wait itself does not wake the loop.
    async fn hears_pings(&self) {
        self.drain();
        let socket = self.socket.try_clone().unwrap();
        let listen = move || {
            while socket.recv(&mut [0; 64]).is_err() {
                std::thread::sleep(MOMENT);
            }
        };
        let twice = sdev::task::spawn_blocking(move || (listen(), listen()));
        twice.await.unwrap();
    }
}

#[test]
fn tokio_s_tasks_can_notify() {
    either_way(|builder| {
        let manager = Manager::new();
        let notify = async { service::status("in tokio").and_then(|()| service::ready()) };
        run(builder.watchdog(false), async { tokio::spawn(notify).await.unwrap().unwrap() });
        assert_eq!(manager.drain(), ["STATUS=in tokio", "READY=1"]);
    });
}

#[test]
fn their_notifications_wait_for_room_at_the_manager() {
    either_way(|builder| {
        let manager = Manager::new();
        let notify = async {
            (0..2000).for_each(|number| service::notify(&[("X_N", &number.to_string())]).unwrap());
            service::ready().unwrap();
        };
        run(builder.watchdog(false), async {
            tokio::spawn(notify).await.unwrap();
            while !manager.drain().iter().any(|text| text == "READY=1") {
                tokio::time::sleep(Duration::ZERO).await;
                sdev::task::yield_now().await;
            }
        });
    });
}

#[test]
fn an_idle_program_pings() {
    either_way(|builder| {
        let manager = Manager::new();
        run(builder, manager.hears_pings());
    });
}

#[test]
fn pings_go_on_whatever_keeps_tokio_s_tasks_busy() {
    bounded(|| {
        let manager = Manager::new();
        run(hosted(), async {
            for (name, busy) in BUSY {
                println!("{name}");
                let task = tokio::spawn(busy());
                manager.hears_pings().await;
                task.abort();
            }
        });
    });
}

#[test]
fn a_long_queue_of_slow_tokio_tasks_holds_a_ping_back_for_one_turn_at_most() {
    bounded(|| {
        let manager = std::sync::Arc::new(Manager::new());
        let pings_before_each = run(hosted(), async {
            let slow = |_| {
                let manager = manager.clone();
                tokio::spawn(
                    async move { (manager.drain().len(), std::thread::sleep(PERIOD / 32)).0 },
                )
            };
            futures::future::try_join_all((0..128).map(slow)).await.unwrap()
        });
        // A ping is due within 32 tasks, or fewer on a slow machine, and may wait for 16 of tokio's polls.
        let is_silent = |window: &[usize]| window.iter().all(|&pings| pings == 0);
        assert!(!pings_before_each.windows(48).any(is_silent), "{pings_before_each:?}");
    });
}

#[test]
fn a_tokio_task_that_holds_the_thread_stops_the_pings() {
    bounded(|| {
        let manager = Manager::new();
        let stall = async move {
            assert!(manager.drain().contains(&PING.to_owned()));
            std::thread::sleep(3 * PERIOD);
            assert_eq!(manager.drain(), [""; 0]);
            manager
        };
        run(hosted(), async { tokio::spawn(stall).await.unwrap().hears_pings().await });
    });
}

#[test]
fn a_tokio_task_can_await_a_barrier() {
    either_way(|builder| {
        let manager = Manager::new();
        run(builder.watchdog(false), async {
            let barrier = tokio::spawn(service::barrier());
            let mut heard = Vec::new();
            while !barrier.is_finished() {
                heard.extend(manager.drain());
                sdev::time::sleep(MOMENT).await;
            }
            barrier.await.unwrap().unwrap();
            assert_eq!(heard, ["BARRIER=1"]);
        });
    });
}
