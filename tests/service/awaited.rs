//! The notifications that are awaited: `notify_with_fds` and `barrier`.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixDatagram;
use std::pin::pin;
use std::thread;
use std::time::Duration;

use futures::future::try_join_all;
use futures::{FutureExt, poll};
use sdev::runtime::Builder;
use sdev::service::{self, barrier, notify_with_fds};
use sdev::time::{sleep, timeout};

use crate::backlog::{MOMENT, full_manager, join};
use crate::manager::{Manager, assert_success, set_variable, unmanaged};
use crate::support::{fail_system_call, fork, open_descriptors, spare_descriptors};

const STORE: &[(&str, &str)] = &[("FDSTORE", "1"), ("FDNAME", "output"), ("FDPOLL", "0")];
const STORED: &str = "FDSTORE=1\nFDNAME=output\nFDPOLL=0";

fn run(main: impl Future<Output = ()>) {
    Builder::new().run(main).unwrap();
}

fn null() -> OwnedFd {
    File::open("/dev/null").unwrap().into()
}

#[test]
fn a_pipe_whose_writer_has_gone_is_stored_without_polling() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        let (reader, mut writer) = std::io::pipe().unwrap();
        writer.write_all(b"unread").unwrap();
        drop(writer);
        run(async { notify_with_fds(STORE, &[reader.as_fd()]).await.unwrap() });
        let (text, mut fds) = manager.next_with_fds();
        assert_eq!((&*text, fds.len()), (STORED, 1));
        let mut unread = String::new();
        File::from(fds.remove(0)).read_to_string(&mut unread).unwrap();
        assert_eq!(unread, "unread");
    });
}

#[test]
fn a_message_takes_as_many_descriptors_as_the_kernel_does() {
    unmanaged(|| {
        let (manager, fd) = (Manager::new().in_charge(), null());
        run(async {
            notify_with_fds(STORE, &[fd.as_fd(); 253]).await.unwrap();
            assert_eq!(manager.next_with_fds().1.len(), 253);
            for (fields, count) in [(STORE, 254), (&[], 1), (&[("A", "\nB=1")], 1)] {
                let error = notify_with_fds(fields, &vec![fd.as_fd(); count]).await.unwrap_err();
                assert_eq!(error.kind(), ErrorKind::InvalidInput);
            }
        });
        assert_eq!(manager.drain(), [""; 0]);
    });
}

/// Runs `store` in a process with few descriptors to spare, for a manager that begins to read late.
fn assert_all_stored(spare: usize, store: impl AsyncFnOnce(&OwnedFd, usize)) {
    let manager = full_manager();
    let program = fork(|| {
        run(async {
            let fd = null();
            let _limit = spare_descriptors(spare);
            store(&fd, 900).await;
            service::ready().unwrap();
        });
    });
    thread::sleep(MOMENT);
    for _ in 0..900 {
        let (text, fds) = manager.next_with_fds();
        assert_eq!((&*text, fds.len()), (STORED, 1));
    }
    assert_eq!(manager.next(), "READY=1");
    assert_success(program.wait());
}

#[test]
fn storing_in_a_row_needs_one_spare_descriptor() {
    unmanaged(|| {
        assert_all_stored(1, async |fd, count| {
            for _ in 0..count {
                notify_with_fds(STORE, &[fd.as_fd()]).await.unwrap();
            }
        });
    });
}

#[test]
fn storing_all_at_once_waits_for_descriptors_too() {
    unmanaged(|| {
        assert_all_stored(50, async |fd, count| {
            let fds = [fd.as_fd()];
            try_join_all((0..count).map(|_| notify_with_fds(STORE, &fds))).await.unwrap();
        });
    });
}

#[test]
fn it_keeps_its_place_and_is_withdrawn_when_dropped() {
    unmanaged(|| {
        let (manager, fd) = (full_manager(), null());
        run(async {
            service::status("before").unwrap();
            let (descriptors, fds) = (open_descriptors(), [fd.as_fd()]);
            assert!(notify_with_fds(&[("DROPPED", "1")], &fds).now_or_never().is_none());
            assert_eq!(open_descriptors(), descriptors);

            let mut kept = pin!(notify_with_fds(STORE, &fds));
            assert!(poll!(&mut kept).is_pending());
            service::ready().unwrap();
            // It holds nothing up while it is not polled.
            let received = join(thread::spawn(move || manager.until("READY=1"))).await;
            assert_eq!(received, ["STATUS=before", STORED]);
            kept.await.unwrap();
        });
    });
}

#[test]
fn a_manager_that_goes_away_fails_whoever_waits() {
    unmanaged(|| {
        let mut manager = full_manager();
        run(async {
            let mut waiting = pin!(barrier());
            assert!(timeout(MOMENT, &mut waiting).await.is_err());
            manager.socket = UnixDatagram::unbound().unwrap();
            let error = waiting.await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
            assert!(error.to_string().starts_with("cannot send BARRIER"), "{error}");
        });
    });
}

#[test]
fn a_barrier_ends_when_the_manager_has_read_everything() {
    unmanaged(|| {
        let manager = full_manager();
        run(async {
            service::notify(&[("MAINPID", "4711")]).unwrap();
            service::status("before").unwrap();
            let mut waiting = pin!(barrier());
            assert!(timeout(MOMENT, &mut waiting).await.is_err());
            service::status("after").unwrap();

            let reader = thread::spawn(move || [(); 4].map(|()| manager.next_with_fds()));
            let received = join(reader).await;
            let seen = received.each_ref().map(|(text, fds)| format!("{text} {}", fds.len()));
            assert_eq!(
                seen,
                ["MAINPID=4711 0", "STATUS=before 0", "BARRIER=1 1", "STATUS=after 0"]
            );
            assert!(timeout(MOMENT, &mut waiting).await.is_err());
            drop(received);
            waiting.await.unwrap();
        });
    });
}

#[test]
fn they_work_on_a_thread_without_a_loop() {
    unmanaged(|| {
        let manager = full_manager();
        run(async {
            // Moving it also shows that the futures are `Send`.
            let notify = async {
                notify_with_fds(STORE, &[null().as_fd()]).await?;
                barrier().await
            };
            let notifier = thread::spawn(|| futures::executor::block_on(notify));
            sleep(MOMENT).await;
            assert!(!notifier.is_finished());
            assert_eq!(join(thread::spawn(move || manager.until("BARRIER=1"))).await, [STORED]);
            join(notifier).await.unwrap();
        });
    });
}

#[test]
fn they_work_on_a_second_loop_while_the_first_is_blocked() {
    unmanaged(|| {
        let manager = full_manager();
        run(async {
            service::ready().unwrap();
            let notifier = thread::spawn(|| sdev::block_on(barrier()));
            thread::sleep(MOMENT);
            assert_eq!(manager.until("BARRIER=1"), ["READY=1"]);
            notifier.join().unwrap().unwrap();
        });
    });
}

#[test]
fn with_no_loop_anywhere_a_wait_fails() {
    unmanaged(|| {
        let _manager = full_manager();
        let error = futures::executor::block_on(barrier()).unwrap_err();
        assert!(error.to_string().contains("no sdev loop"), "{error}");
    });
}

#[test]
fn a_wait_that_outlives_the_runtime_fails() {
    unmanaged(|| {
        let (_manager, mut notifier) = (full_manager(), None);
        let run = Builder::new().exit_deadline(Duration::ZERO).run(async {
            notifier = Some(thread::spawn(|| futures::executor::block_on(barrier())));
            sleep(MOMENT).await;
        });
        run.unwrap();
        let error = notifier.unwrap().join().unwrap().unwrap_err();
        assert!(error.to_string().contains("no sdev loop"), "{error}");
    });
}

#[test]
fn outside_a_manager_they_end_at_once() {
    unmanaged(|| {
        let fd = null();
        let _limit = spare_descriptors(0);
        barrier().now_or_never().unwrap().unwrap();
        notify_with_fds(STORE, &[fd.as_fd()]).now_or_never().unwrap().unwrap();
    });
}

/// `.ci/boot` sends to vsock addresses, in its guest. Here they might lead to a hypervisor.
#[test]
fn a_vsock_address_takes_no_descriptors() {
    unmanaged(|| {
        fail_system_call(libc::SYS_socket, libc::EAFNOSUPPORT);
        set_variable("NOTIFY_SOCKET", "vsock:1:9999");
        run(async {
            let stored = service::store_fd("null", null());
            for error in [stored.unwrap_err(), barrier().await.unwrap_err()] {
                assert_eq!(error.kind(), ErrorKind::Unsupported);
                assert!(error.to_string().ends_with("takes no descriptors"), "{error}");
            }
            let error = service::ready().unwrap_err().to_string();
            assert!(error.contains("Address family not supported"), "{error}");
        });
    });
}

#[cfg(feature = "tokio")]
#[test]
fn they_work_in_the_tasks_of_a_hosted_tokio() {
    unmanaged(|| {
        for builder in [Builder::new().tokio(true), Builder::new().tokio(true).worker_threads(2)] {
            let manager = full_manager();
            let run = builder.run(async {
                let notifier = tokio::spawn(async {
                    service::ready()?;
                    notify_with_fds(STORE, &[null().as_fd()]).await?;
                    barrier().await
                });
                sleep(MOMENT).await;
                let reader = thread::spawn(move || manager.until("BARRIER=1"));
                notifier.await.unwrap().unwrap();
                assert_eq!(reader.join().unwrap(), ["READY=1", STORED]);
            });
            run.unwrap();
        }
    });
}
