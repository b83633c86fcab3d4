//! `sdev::pressure`, against a played service manager and the real kernel.

#[path = "../support/mod.rs"]
mod support;

use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use futures::stream::FusedStream;
use futures::{FutureExt, StreamExt};
use rustix::event::{PollFd, PollFlags};
use sdev::pressure::{Monitor, Resource, Stall};
use sdev::time::timeout;
use support::{PressureSocket, isolated, set_env};

const WINDOW: Duration = Duration::from_secs(2);

fn is_quiet(monitor: &mut Monitor) -> bool {
    sdev::block_on(timeout(Duration::from_millis(20), monitor.recv())).is_err()
}

#[test]
fn the_manager_gets_its_own_request_and_reports_until_it_hangs_up() {
    isolated(|| {
        let manager = PressureSocket::new("MEMORY", "aGVsbG8=");
        let monitor = Monitor::with_threshold(Resource::Memory, Stall::Full, WINDOW, WINDOW);
        let (mut monitor, mut peer, mut request) = (monitor.unwrap(), manager.accept(), [0; 5]);
        peer.read_exact(&mut request).unwrap();
        assert_eq!(&request, b"hello");
        for _ in 0..2 {
            assert!(is_quiet(&mut monitor));
            peer.write_all(b"one").and_then(|()| peer.write_all(b"two")).unwrap();
            sdev::block_on(monitor.recv()).unwrap();
        }
        peer.write_all(b"last").unwrap();
        drop(peer);
        let rest: Vec<_> = sdev::block_on(monitor.by_ref().collect());
        let rest: Vec<_> = rest.into_iter().map(|it| it.map_err(|error| error.kind())).collect();
        assert_eq!(rest, [Ok(()), Err(ErrorKind::UnexpectedEof)]);
        assert!(monitor.is_terminated() && sdev::block_on(monitor.recv()).is_err());
    });
}

#[test]
fn a_long_request_is_finished_on_whichever_thread_waits() {
    fn check<T: Send + Sync + Unpin>() {}
    check::<Monitor>();
    isolated(|| {
        let manager = PressureSocket::new("IO", &"eHh4".repeat(200_000));
        let (mut monitor, mut peer) = (Monitor::new(Resource::Io).unwrap(), manager.accept());
        let thread = std::thread::spawn(move || sdev::block_on(monitor.recv()));
        peer.read_exact(&mut vec![0; 600_000]).unwrap();
        peer.write_all(b"x").unwrap();
        thread.join().unwrap().unwrap();
    });
}

#[test]
fn a_refusal_says_why() {
    isolated(|| {
        let directory = tempfile::tempdir().unwrap();
        let directory = directory.path().to_str().unwrap();
        let cases = [
            ("/dev/null", "", ErrorKind::Unsupported, "CPU_PRESSURE_WATCH turns it off"),
            ("relative", "", ErrorKind::InvalidInput, "CPU_PRESSURE_WATCH is not"),
            (directory, "", ErrorKind::InvalidInput, "CPU_PRESSURE_WATCH names no"),
            (directory, "*", ErrorKind::InvalidInput, "Base64"),
        ];
        for (watch, write, kind, words) in cases {
            set_env("CPU_PRESSURE_WATCH", Some(watch));
            set_env("CPU_PRESSURE_WRITE", Some(write));
            let error = Monitor::new(Resource::Cpu).unwrap_err();
            assert!(error.kind() == kind && error.to_string().contains(words), "{error}");
        }
        let _manager = PressureSocket::new("CPU", "");
        for threshold in [Duration::ZERO, 2 * WINDOW, Duration::MAX] {
            let monitor = Monitor::with_threshold(Resource::Cpu, Stall::Some, threshold, WINDOW);
            assert_eq!(monitor.unwrap_err().kind(), ErrorKind::InvalidInput);
        }
    });
}

#[test]
fn a_forked_child_cannot_take_its_parents_events() {
    support::single_threaded(|| {
        let manager = PressureSocket::new("MEMORY", "");
        let (mut monitor, mut peer) = (Monitor::new(Resource::Memory).unwrap(), manager.accept());
        peer.write_all(b"x").unwrap();
        let child = support::fork(|| {
            let error = monitor.recv().now_or_never().unwrap().unwrap_err();
            assert_eq!(error.raw_os_error(), Some(libc::ECHILD));
        });
        assert!(child.wait().status.success());
        sdev::block_on(monitor.recv()).unwrap();
    });
}

#[test]
fn the_kernel_reports_real_pressure_once_a_window() {
    isolated(|| {
        set_env("CPU_PRESSURE_WATCH", None::<&str>);
        let threshold = Duration::from_millis(1);
        let mut monitor =
            match Monitor::with_threshold(Resource::Cpu, Stall::Some, threshold, WINDOW) {
                Ok(monitor) => monitor,
                Err(error) => return support::skip(&error.to_string()),
            };
        assert!(monitor.recv().now_or_never().is_none());
        support::with_cpu_pressure(|| {
            sdev::block_on(timeout(15 * WINDOW, monitor.recv())).unwrap().unwrap();
        });
        assert!(monitor.recv().now_or_never().is_none());
    });
}

#[test]
fn real_pressure_is_heard_although_another_loop_polls_this_ones_descriptor() {
    isolated(|| {
        set_env("CPU_PRESSURE_WATCH", None::<&str>);
        let event_loop = sdev::event::Loop::thread_default().unwrap();
        let threshold = Duration::from_millis(1);
        let mut monitor =
            match Monitor::with_threshold(Resource::Cpu, Stall::Some, threshold, WINDOW) {
                Ok(monitor) => monitor,
                Err(error) => return support::skip(&error.to_string()),
            };
        let task = sdev::spawn(async move { timeout(15 * WINDOW, monitor.recv()).await });
        support::with_cpu_pressure(|| {
            while !task.is_finished() {
                if !event_loop.prepare().unwrap() {
                    let mut fds = [PollFd::new(&event_loop, PollFlags::IN)];
                    rustix::event::poll(&mut fds, None).unwrap();
                    if !event_loop.wait(Some(Duration::ZERO)).unwrap() {
                        continue;
                    }
                }
                event_loop.dispatch().unwrap();
            }
        });
        sdev::block_on(task).unwrap().unwrap().unwrap();
    });
}
