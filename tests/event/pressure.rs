//! Sources that hear of pressure.

use std::io::{Read, Write};
use std::time::Duration;

use libc::{EBADMSG, EBUSY, EHOSTDOWN, EINVAL, EISDIR, ENOENT, ENOTTY, ERANGE};
use rustix::fs::{CWD, FileType, mknodat};
use sdev::event::{Loop, Mode, Pressure, Resource, Source, Stall};

use crate::fixtures::*;
use crate::support::{PressureSocket, capture_logs, isolated, set_env, skip, with_cpu_pressure};

#[test]
fn the_managers_socket_gets_its_request_and_reports_until_it_hangs_up() {
    isolated(|| {
        for (resource, name) in
            [(Resource::Memory, "MEMORY"), (Resource::Cpu, "CPU"), (Resource::Io, "IO")]
        {
            let (event_loop, trace, logs) = (new_loop(), Trace::default(), capture_logs());
            let manager = PressureSocket::new(name, "aGVsbG8=");
            let source = event_loop.add_pressure(resource, trace.note("pressure")).unwrap();
            assert_eq!((source.resource(), source.mode()), (resource, Mode::On));
            assert_eq!(errno(source.set_stall(Stall::Full)), EBUSY);
            let (mut peer, mut request) = (manager.accept(), [0; 5]);
            assert!(!is_readable(&peer, Duration::ZERO));
            assert_sleeps(&event_loop);
            peer.read_exact(&mut request).unwrap();
            assert_eq!(&request, b"hello");
            for _ in 0..2 {
                peer.write_all(b"squeeze").unwrap();
                assert_sleeps(&event_loop);
                assert_eq!(trace.take(), "pressure");
            }
            drop(peer);
            assert_sleeps(&event_loop);
            assert_eq!((source.mode(), trace.len()), (Mode::Off, 0));
            assert!(logs.contains("pressure source"));
        }
    });
}

#[test]
fn a_request_that_the_socket_cannot_take_at_once_is_sent_in_parts() {
    isolated(|| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let manager = PressureSocket::new("MEMORY", &"eHh4".repeat(200_000));
        let _source = event_loop.add_pressure(Resource::Memory, trace.note("pressure")).unwrap();
        let mut peer = manager.accept();
        let reader = std::thread::spawn(move || {
            peer.read_exact(&mut vec![0; 600_000]).unwrap();
            peer.write_all(b"x").map(|()| peer).unwrap()
        });
        run_until(&event_loop, || trace.len() == 1);
        let _peer = reader.join().unwrap();
        assert_sleeps(&event_loop);
    });
}

#[test]
fn a_named_pipe_reports_pressure() {
    isolated(|| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("pipe");
        mknodat(CWD, &path, FileType::Fifo, 0o600.into(), 0).unwrap();
        set_env("IO_PRESSURE_WATCH", Some(&path));
        let _source = event_loop.add_pressure(Resource::Io, trace.note("pressure")).unwrap();
        std::fs::write(path, "x").unwrap();
        assert_sleeps(&event_loop);
        assert_eq!(trace.take(), "pressure");
    });
}

#[test]
fn variables_that_name_nothing_to_watch_are_refused() {
    isolated(|| {
        let (event_loop, directory) = (new_loop(), tempfile::tempdir().unwrap());
        let directory = directory.path().to_str().unwrap();
        std::fs::write(format!("{directory}/file"), "").unwrap();
        let cases = [
            (String::new(), "", EHOSTDOWN),
            ("/dev/null".to_owned(), "", EHOSTDOWN),
            ("relative".to_owned(), "", EBADMSG),
            (format!("{directory}/./file"), "", EBADMSG),
            (format!("{directory}/missing"), "", ENOENT),
            (format!("{directory}/file"), "", ENOTTY),
            (format!("{directory}/file"), "not*base64", EINVAL),
            (directory.to_owned(), "", EISDIR),
        ];
        for (watch, write, expected) in cases {
            set_env("MEMORY_PRESSURE_WATCH", Some(&watch));
            set_env("MEMORY_PRESSURE_WRITE", Some(write));
            let added = event_loop.add_pressure(Resource::Memory, |_| Ok(()));
            assert_eq!(errno(added), expected, "{watch}");
        }
    });
}

#[test]
fn the_kernel_reports_real_pressure_also_to_a_wait_with_a_timeout() {
    isolated(|| {
        set_env("CPU_PRESSURE_WATCH", None::<&str>);
        let (event_loop, trace) = (new_loop(), Trace::default());
        let source = match event_loop.add_pressure(Resource::Cpu, trace.note("pressure")) {
            Ok(source) => source,
            Err(error) => return skip(&format!("no pressure file is open to this user: {error}")),
        };
        let window = Duration::from_secs(2);
        assert_eq!(errno(source.set_period(Duration::ZERO, window)), ERANGE);
        assert_eq!(errno(source.set_period(ms(1), Duration::MAX)), ERANGE);
        assert_eq!(errno(source.set_period(HOUR, window)), EINVAL);
        assert!(!source.set_period(ms(200), window).unwrap());
        assert!(source.set_period(ms(1), window).unwrap());
        assert!(!source.set_stall(Stall::Some).unwrap());
        event_loop.run(AT_ONCE).unwrap();
        if source.mode() == Mode::Off {
            return skip("the kernel refuses this user's subscription");
        }
        assert_eq!(errno(source.set_period(ms(2), window)), EBUSY);
        with_cpu_pressure(|| run_until(&event_loop, || trace.len() != 0));
    });
}

/// Subscribes to the kernel's CPU pressure, or says why that cannot be.
fn subscribe(event_loop: &Loop, trace: &Trace, threshold: Duration) -> Option<Source<Pressure>> {
    set_env("CPU_PRESSURE_WATCH", None::<&str>);
    let source = event_loop.add_pressure(Resource::Cpu, trace.note("pressure"));
    let source = source.ok().filter(|source| {
        source.set_period(threshold, Duration::from_secs(2)).unwrap();
        event_loop.run(AT_ONCE).unwrap();
        source.mode() == Mode::On
    });
    if source.is_none() {
        skip("this user cannot subscribe to the kernel's pressure");
    }
    source
}

#[test]
fn real_pressure_reaches_a_loop_that_another_one_waits_on() {
    isolated(|| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        let Some(_source) = subscribe(&event_loop, &trace, ms(1)) else { return };
        with_cpu_pressure(|| {
            while trace.len() == 0 {
                assert!(is_readable(&event_loop, PATIENCE), "the outer poll has used the event up");
                settle(&event_loop);
            }
        });
    });
}

#[test]
fn subscribing_or_turning_on_is_not_taken_for_pressure() {
    isolated(|| {
        let (event_loop, trace) = (new_loop(), Trace::default());
        // No event can come before a whole window has passed.
        let Some(source) = subscribe(&event_loop, &trace, Duration::from_secs(2)) else { return };
        for mode in [Mode::Off, Mode::Oneshot, Mode::On, Mode::Oneshot] {
            source.set_mode(mode).unwrap();
            assert_sleeps(&event_loop);
        }
        assert_eq!(trace.len(), 0);
    });
}
