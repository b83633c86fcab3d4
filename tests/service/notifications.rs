//! What the manager receives.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use sdev::runtime::Builder;
use sdev::{service, time};

use crate::manager::{Manager, environment, set_variable, unmanaged};
use crate::support::{open_descriptors, spare_descriptors};

#[test]
fn notifications_arrive_by_path_and_by_abstract_name() {
    unmanaged(|| {
        for manager in [Manager::new(), Manager::with_abstract_name()] {
            let manager = manager.in_charge();
            let before = environment();
            let run = Builder::new().run(async {
                service::extend_timeout(Duration::from_millis(1500)).unwrap();
                service::ready().unwrap();
                service::status(format_args!("{}% done", 66)).unwrap();
                service::remove_stored_fds("old state").unwrap();
                service::stopping().unwrap();
            });
            run.unwrap();
            let expected = [
                "EXTEND_TIMEOUT_USEC=1500000",
                "READY=1",
                "STATUS=66% done",
                "FDSTOREREMOVE=1\nFDNAME=old state",
                "STOPPING=1",
            ];
            assert_eq!(manager.drain(), expected);
            assert!(environment() == before);
        }
    });
}

#[test]
fn the_runtime_says_nothing_on_its_own() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        let before = open_descriptors();
        Builder::new().run(async { sdev::runtime::exit(0) }).unwrap();
        assert_eq!(manager.drain(), [""; 0]);
        assert_eq!(open_descriptors(), before);
    });
}

#[test]
fn a_reload_carries_the_real_monotonic_time() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        let now = || Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap().as_micros();
        let before = now();
        let run = Builder::new().start_paused(true).run(async {
            time::sleep(Duration::from_secs(3600)).await;
            service::reloading().unwrap();
        });
        run.unwrap();
        let text = manager.next();
        let time = text.strip_prefix("RELOADING=1\nMONOTONIC_USEC=").unwrap().parse().unwrap();
        assert!((before..=now()).contains(&time));
    });
}

#[test]
fn status_text_stays_one_field() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        service::status("a\nREADY=1\0MAINPID=1\r\u{1b}[2J é %s").unwrap();
        assert_eq!(manager.next(), "STATUS=a READY=1 MAINPID=1  [2J é %s");
        service::status("").unwrap();
        assert_eq!(manager.next(), "STATUS=");
    });
}

#[test]
fn a_long_status_is_cut_between_characters() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        service::status("€".repeat(100_000)).unwrap();
        assert_eq!(manager.next(), format!("STATUS={}", "€".repeat(4088 / 3)));
    });
}

#[test]
fn an_endless_extension_is_one_that_the_manager_accepts() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        service::extend_timeout(Duration::MAX).unwrap();
        assert_eq!(manager.next(), format!("EXTEND_TIMEOUT_USEC={}", u64::MAX - 1));
    });
}

#[test]
fn a_stored_descriptor_reaches_the_manager() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        let (mut reader, writer) = std::io::pipe().unwrap();
        service::store_fd("log", writer).unwrap();
        let (text, mut fds) = manager.next_with_fds();
        assert_eq!((&*text, fds.len()), ("FDSTORE=1\nFDNAME=log", 1));
        File::from(fds.remove(0)).write_all(b"kept").unwrap();
        let mut text = String::new();
        reader.read_to_string(&mut text).unwrap();
        assert_eq!(text, "kept");
    });
}

#[test]
fn a_name_that_the_manager_would_misread_is_refused() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        for name in ["", "a:b", "a\nREADY=1", "a\0", "é", "\u{7f}", &"n".repeat(256)] {
            let stored = service::store_fd(name, std::io::stdin());
            for error in [stored.unwrap_err(), service::remove_stored_fds(name).unwrap_err()] {
                assert_eq!(error.kind(), ErrorKind::InvalidInput);
                assert!(error.to_string().contains(&format!("{name:?}")), "{error}");
            }
        }
        assert_eq!(manager.drain(), [""; 0]);
        service::remove_stored_fds(&"n".repeat(255)).unwrap();
    });
}

#[test]
fn outside_a_manager_notifications_do_nothing() {
    unmanaged(|| {
        let _limit = spare_descriptors(0);
        service::ready().unwrap();
        service::reloading().unwrap();
        service::store_fd("input", std::io::stdin()).unwrap();
        set_variable("NOTIFY_SOCKET", "");
        service::stopping().unwrap();
    });
}

#[test]
fn a_bad_address_gets_an_error_that_names_the_variable() {
    unmanaged(|| {
        let folder = tempfile::tempdir().unwrap();
        let missing = folder.path().join("missing").to_str().unwrap().to_owned();
        for (address, kind) in [
            ("relative".into(), ErrorKind::InvalidInput),
            (format!("{missing}{}", "x".repeat(200)), ErrorKind::InvalidInput),
            (missing, ErrorKind::NotFound),
        ] {
            set_variable("NOTIFY_SOCKET", address);
            let run = Builder::new().run(async {
                let error = service::ready().unwrap_err();
                assert_eq!(error.kind(), kind);
                assert!(error.to_string().contains("NOTIFY_SOCKET"), "{error}");
            });
            run.unwrap();
        }
    });
}

#[test]
fn a_manager_that_replaces_its_socket_is_still_reached() {
    unmanaged(|| {
        let mut manager = Manager::new().in_charge();
        service::ready().unwrap();
        std::fs::remove_file(&manager.address).unwrap();
        manager.socket = UnixDatagram::bind(&manager.address).unwrap();
        service::stopping().unwrap();
        assert_eq!(manager.drain(), ["STOPPING=1"]);
    });
}

#[test]
fn notifying_works_when_descriptors_have_run_out() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        let run = Builder::new().run(async {
            let _limit = spare_descriptors(0);
            service::ready().unwrap();
        });
        run.unwrap();
        assert_eq!(manager.drain(), ["READY=1"]);
    });
}

#[test]
fn any_fields_go_as_one_message() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        service::notify(&[("MAINPID", "4711"), ("ERRNO", "2"), ("X_NOTE", "a=b é"), ("X", "")])
            .unwrap();
        service::notify(&[]).unwrap();
        assert_eq!(manager.drain(), ["MAINPID=4711\nERRNO=2\nX_NOTE=a=b é\nX="]);
        service::notify(&[("X", &"x".repeat(4093))]).unwrap();
        assert_eq!(manager.next().len(), 4095);
    });
}

#[test]
fn a_field_that_the_manager_would_misread_is_refused_with_its_whole_message() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        for (name, value, cause) in [
            ("STATUS", "a\nMAINPID=1", "line break"),
            ("STATUS", "a\rMAINPID=1", "line break"),
            ("STATUS", "a\0", "NUL"),
            ("X\nMAINPID", "1", "cannot name a field"),
            ("MAINPID=1", "", "cannot name a field"),
            ("", "1", "cannot name a field"),
            ("FDNAME", "a:b", "cannot name a descriptor"),
            ("BARRIER", "1", "service::barrier()"),
            ("X", &"x".repeat(4086), "4096 bytes"),
        ] {
            let error = service::notify(&[("READY", "1"), (name, value)]).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidInput);
            assert!(error.to_string().contains(cause), "{error}");
        }
        assert_eq!(manager.drain(), [""; 0]);
    });
}
