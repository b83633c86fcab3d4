//! Pings to the service manager.

use std::os::unix::net::UnixDatagram;
use std::time::{Duration, Instant};

use sdev::event::{Clock, Events, Loop, Mode};

use crate::fixtures::*;
use crate::support::{isolated, set_env};

const PERIOD: Duration = ms(200);

struct Manager(UnixDatagram, #[expect(dead_code, reason = "holds the socket")] tempfile::TempDir);

impl Manager {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("notify");
        set_env("NOTIFY_SOCKET", Some(&path));
        set_env("WATCHDOG_USEC", Some(PERIOD.as_micros().to_string()));
        set_env("WATCHDOG_PID", None::<&str>);
        let socket = UnixDatagram::bind(path).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self(socket, directory)
    }

    /// How many have come since the last call.
    fn pings(&self) -> u32 {
        let mut buffer = [0; 64];
        let mut count = 0;
        while let Ok(length) = self.0.recv(&mut buffer) {
            assert_eq!(&buffer[..length], b"WATCHDOG=1");
            count += 1;
        }
        count
    }
}

#[test]
fn the_environment_decides_whether_the_loop_pings() {
    isolated(|| {
        let (manager, us) = (Manager::new(), std::process::id().to_string());
        let cases = [
            (None, None, Ok(false)),
            (Some("1000000"), None, Ok(true)),
            (Some("1000000"), Some(us.as_str()), Ok(true)),
            (Some("1000000"), Some("2147483647"), Ok(false)),
            (Some("1000000"), Some("me"), Err(libc::EINVAL)),
            (Some("0"), None, Err(libc::EINVAL)),
            (Some("soon"), None, Err(libc::EINVAL)),
            (Some("18446744073709551615"), None, Err(libc::EINVAL)),
            (Some("18446744073709551614"), None, Ok(true)),
        ];
        for (period, pid, expected) in cases {
            set_env("WATCHDOG_USEC", period);
            set_env("WATCHDOG_PID", pid);
            let event_loop = new_loop();
            for _ in 0..2 {
                let on = event_loop.set_watchdog(true).map_err(|it| it.raw_os_error().unwrap());
                assert_eq!((on, event_loop.has_watchdog()), (expected, expected == Ok(true)));
            }
            assert_eq!(manager.pings(), u32::from(expected == Ok(true)));
            assert_eq!(std::env::var("WATCHDOG_USEC").ok().as_deref(), period);
        }
    });
}

#[test]
fn an_idle_loop_wakes_to_ping_after_half_the_period_until_it_is_told_to_stop() {
    isolated(|| {
        let (manager, event_loop, start) = (Manager::new(), new_loop(), Instant::now());
        event_loop.set_watchdog(true).unwrap();
        for _ in 0..3 {
            assert_eq!(manager.pings(), 1);
            assert!(!event_loop.run(None).unwrap());
        }
        assert!(start.elapsed() >= 3 * PERIOD / 2 - EXACT);
        assert!(!event_loop.set_watchdog(false).unwrap());
        assert!(!event_loop.run(Some(PERIOD)).unwrap());
        assert_eq!(manager.pings(), 1);
    });
}

#[test]
fn a_loop_that_is_always_busy_pings_at_most_four_times_a_period() {
    let loads: [fn(&Loop); 3] = [
        |it| {
            let source = at(i64::MIN, it.add_defer(|_| Ok(())).unwrap());
            source.set_mode(Mode::On).unwrap();
            source.detach();
        },
        |_| {
            drop(sdev::task::Builder::new().priority(sdev::Priority::new(i64::MIN)).spawn(async {
                loop {
                    sdev::task::yield_now().await;
                }
            }));
        },
        // A backlog that outlasts the test, so that the loop has no need to ask the kernel.
        |it| {
            for _ in 0..500 {
                let slow = it.add_io(EventFd::readable(), Events::IN, |_, _| {
                    std::thread::sleep(ms(2));
                    Ok(())
                });
                at(i64::MIN, slow.unwrap()).detach();
            }
        },
    ];
    isolated(|| {
        for (load, most_iterations) in loads.into_iter().zip([u64::MAX, u64::MAX, 500]) {
            let (manager, event_loop) = (Manager::new(), Loop::thread_default().unwrap());
            load(&event_loop);
            let start = Instant::now();
            event_loop.set_watchdog(true).unwrap();
            let counter =
                event_loop.add_time(Clock::Monotonic, Duration::MAX, EXACT, |_, _| Ok(()));
            let (counter, mut pings) = (counter.unwrap(), 0);
            let count = counter.set_prepare(move |source| {
                pings += manager.pings();
                let event_loop = source.event_loop()?;
                if pings < 5 { Ok(()) } else { event_loop.exit(0) }
            });
            count.unwrap();
            event_loop.run_to_exit().unwrap();
            assert!(start.elapsed() >= PERIOD - EXACT);
            assert!(event_loop.iteration() < most_iterations);
        }
    });
}

#[test]
fn a_blocked_thread_sends_no_ping() {
    isolated(|| {
        let (manager, event_loop) = (Manager::new(), new_loop());
        event_loop.set_watchdog(true).unwrap();
        let blocker = event_loop.add_defer(move |source| {
            manager.pings();
            std::thread::sleep(2 * PERIOD);
            source.event_loop()?.exit(manager.pings().cast_signed())
        });
        let _blocker = blocker.unwrap();
        assert_eq!(event_loop.run_to_exit().unwrap(), 0);
    });
}
