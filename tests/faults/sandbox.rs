//! The loop's own system calls, refused for good.

use std::pin::pin;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use futures::channel::oneshot;
use sdev::event::{Loop, State};
use sdev::runtime::Builder;
use sdev::signal::Signal;
use sdev::time::{sleep, timeout};

use crate::support::{self, Trail, fail_system_call, holding, isolated};

#[test]
fn a_thread_that_may_not_wake_the_loop_does_not_silence_the_others() {
    isolated(|| {
        sdev::block_on(async {
            let [(first, heard_first), (second, heard_second)] =
                [(); 2].map(|()| oneshot::channel());
            let tasks = [heard_first, heard_second].map(sdev::spawn);
            sdev::task::yield_now().await;
            let sandboxed = thread::spawn(|| {
                fail_system_call(libc::SYS_write, libc::EPERM);
                first.send(()).unwrap();
            });
            sandboxed.join().unwrap();
            thread::spawn(|| second.send(()).unwrap()).join().unwrap();
            for task in tasks {
                timeout(Duration::from_secs(20), task).await.unwrap().unwrap().unwrap();
            }
        });
    });
}

#[test]
fn timers_that_the_kernel_will_not_arm_fire_without_spinning() {
    const WAIT: Duration = Duration::from_micros(20_500);
    isolated(|| {
        let logs = support::capture_logs();
        fail_system_call(libc::SYS_timerfd_settime, libc::EPERM);
        // As on a kernel before 5.11, which leaves only whole milliseconds.
        fail_system_call(libc::SYS_epoll_pwait2, libc::ENOSYS);
        sdev::block_on(async {
            for _ in 0..5 {
                let start = Instant::now();
                sleep(WAIT).await;
                assert!(start.elapsed() >= WAIT);
            }
            assert!(Loop::thread_default().unwrap().iteration() < 50);
        });
        assert!(logs.contains("cannot arm a timer"));
    });
}

#[test]
fn a_loop_that_may_not_wait_shuts_down_in_order_and_says_why() {
    isolated(|| {
        let (trail, descriptors) = (Trail::new(), support::open_descriptors());
        let main = async {
            sdev::spawn(holding(trail.when_dropped("task dropped")));
            let trail = trail.clone();
            let exit = Loop::thread_default().unwrap().add_exit(move |_| {
                trail.push("exit source");
                Ok(())
            });
            exit.unwrap().detach();
            fail_system_call(libc::SYS_epoll_pwait, libc::EPERM);
            sleep(Duration::MAX).await;
        };
        let error = Builder::new().run(main).unwrap_err().to_string();
        assert!(error.starts_with("cannot run the event loop: Operation not"), "{error}");
        assert_eq!(trail.events(), ["task dropped", "exit source"]);
        assert_eq!(support::open_descriptors(), descriptors);
    });
}

#[test]
fn a_signal_source_whose_signal_cannot_be_blocked_is_refused() {
    isolated(|| {
        let event_loop = Loop::new().unwrap();
        fail_system_call(libc::SYS_rt_sigprocmask, libc::EPERM);
        let error = event_loop.block_and_add_signal(Signal::USR1, |_, _| Ok(())).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EPERM));
        assert!(!event_loop.run(Some(Duration::ZERO)).unwrap());
        assert_eq!(event_loop.state(), State::Initial);
    });
}

#[test]
fn a_sandbox_that_refuses_epoll_is_not_blamed_on_the_kind_of_file() {
    isolated(|| {
        sdev::block_on(async {
            let (pipe, _writer) = std::io::pipe().unwrap();
            fail_system_call(libc::SYS_epoll_ctl, libc::EPERM);
            let error = sdev::io::Async::new(pipe).unwrap_err().to_string();
            assert!(error.ends_with("with epoll: Operation not permitted (os error 1)"), "{error}");
        });
    });
}

#[test]
fn a_sandbox_that_refuses_fcntl_is_not_blamed_on_the_managers_variables() {
    isolated(|| {
        crate::services::pass_descriptors().unwrap();
        fail_system_call(libc::SYS_fcntl, libc::EPERM);
        let error = sdev::service::fd_names().unwrap_err().to_string();
        assert!(error.starts_with("cannot claim passed descriptor 3: Operation not"), "{error}");
    });
}

#[test]
fn a_running_loop_needs_no_descriptor_for_timers_tasks_and_wakes() {
    isolated(|| {
        sdev::block_on(async {
            let _limit = support::spare_descriptors(0);
            crate::scenarios::on_every_clock().await;
            let ((sender, receiver), (go, told)) = (oneshot::channel(), mpsc::channel());
            let waking = thread::spawn(move || told.recv().map(|()| sender.send(7)));
            let mut receiver = pin!(receiver);
            assert!(futures::poll!(&mut receiver).is_pending());
            go.send(()).unwrap();
            assert_eq!(receiver.await, Ok(7));
            waking.join().unwrap().unwrap().unwrap();
        });
    });
}
