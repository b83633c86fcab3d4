//! The descriptors that a manager passes.

use std::io::{ErrorKind, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net as unix;
use std::os::unix::process::CommandExt;

use futures::AsyncReadExt;
use rustix::fs::{Mode, OFlags, fcntl_getfl};
use rustix::io::{FdFlags, fcntl_dupfd_cloexec, fcntl_getfd};
use rustix::process::{Pid, PidfdFlags, getpid, getppid, pidfd_open};
use sdev::net::{TcpListener, TcpStream, UdpSocket, UnixDatagram, UnixListener, UnixStream};
use sdev::runtime::Builder;
use sdev::service::{fd_names, take_fd, take_named_fd};

use crate::manager::{
    Manager, assert_success, environment, remove_variable, set_variable, unmanaged,
};
use crate::support::{fail_system_call, fork, skip, spare_descriptors};

/// Runs `main` in a process that was passed `fds`, and has no others from 3 on. `main` must not
/// hold a descriptor.
#[track_caller]
fn activated(fds: &[&dyn AsFd], names: Option<&str>, main: impl Future<Output = ()>) {
    activated_with(fds, names.map(|names| ("LISTEN_FDNAMES", names)), main);
}

#[track_caller]
fn activated_with(fds: &[&dyn AsFd], extra: Option<(&str, &str)>, main: impl Future<Output = ()>) {
    const ABOVE_ALL: i32 = 100;
    let program = fork(|| {
        let moved: Vec<_> =
            fds.iter().map(|fd| fcntl_dupfd_cloexec(fd, ABOVE_ALL).unwrap()).collect();
        for number in 3..ABOVE_ALL {
            match moved.get(number as usize - 3) {
                // SAFETY: this process ends without using or dropping what owned the number.
                Some(fd) => assert_eq!(unsafe { libc::dup2(fd.as_raw_fd(), number) }, number),
                // SAFETY: as above.
                None => drop(unsafe { libc::close(number) }),
            }
        }
        drop(moved);
        set_variable("LISTEN_PID", std::process::id().to_string());
        set_variable("LISTEN_FDS", fds.len().to_string());
        extra.inspect(|(name, value)| set_variable(name, value));
        let before = environment();
        Builder::new().run(main).unwrap();
        assert!(environment() == before);
    });
    assert_success(program.wait());
}

fn tcp_listener() -> std::net::TcpListener {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap()
}

fn udp_socket() -> std::net::UdpSocket {
    std::net::UdpSocket::bind("127.0.0.1:0").unwrap()
}

#[track_caller]
fn assert_prepared(taken: std::io::Result<Option<impl AsFd>>) {
    let fd = taken.unwrap().unwrap();
    assert!(fcntl_getfl(&fd).unwrap().contains(OFlags::NONBLOCK));
    assert!(fcntl_getfd(&fd).unwrap().contains(FdFlags::CLOEXEC));
}

#[test]
fn a_listener_is_handed_over_once_with_its_waiting_connection() {
    unmanaged(|| {
        let listener = tcp_listener();
        let address = listener.local_addr().unwrap();
        std::net::TcpStream::connect(address).unwrap().write_all(b"early").unwrap();
        activated(&[&listener], None, async {
            let listener: TcpListener = take_fd(0).unwrap().unwrap();
            let mut text = String::new();
            listener.accept().await.unwrap().0.read_to_string(&mut text).await.unwrap();
            assert_eq!(text, "early");

            assert!(take_fd::<TcpListener>(0).unwrap().is_none());
            assert!(take_named_fd::<OwnedFd>("unknown").unwrap().is_none());
            assert!(take_fd::<OwnedFd>(1).unwrap().is_none());
            assert!(take_fd::<OwnedFd>(usize::MAX).unwrap().is_none());
            assert_eq!(fd_names().unwrap(), ["unknown"]);
        });
    });
}

#[test]
fn every_kind_comes_non_blocking_and_close_on_exec() {
    unmanaged(|| {
        let folder = tempfile::tempdir().unwrap();
        let listener = tcp_listener();
        let fds: [&dyn AsFd; 8] = [
            &listener,
            &std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap(),
            &udp_socket(),
            &unix::UnixListener::bind(folder.path().join("socket")).unwrap(),
            &unix::UnixStream::pair().unwrap().0,
            &unix::UnixDatagram::unbound().unwrap(),
            &std::io::pipe().unwrap().0,
            &rustix::fs::open(folder.path(), OFlags::PATH, Mode::empty()).unwrap(),
        ];
        activated(&fds, None, async {
            assert_prepared(take_fd::<TcpListener>(0));
            assert_prepared(take_fd::<TcpStream>(1));
            assert_prepared(take_fd::<UdpSocket>(2));
            assert_prepared(take_fd::<UnixListener>(3));
            assert_prepared(take_fd::<UnixStream>(4));
            assert_prepared(take_fd::<UnixDatagram>(5));
            assert_prepared(take_fd::<OwnedFd>(6));
            assert!(take_fd::<OwnedFd>(7).unwrap().is_some());
        });
    });
}

#[test]
fn a_descriptor_of_the_wrong_kind_stays_to_be_taken() {
    unmanaged(|| {
        activated(&[&udp_socket(), &tempfile::tempfile().unwrap()], Some("dns:state"), async {
            let error = take_fd::<TcpListener>(0).unwrap_err();
            let expected = r#"descriptor 0 ("dns"): it is a UDP socket, not a TCP listener"#;
            assert!(error.to_string().ends_with(expected), "{error}");
            let error = take_named_fd::<UnixListener>("state").unwrap_err();
            assert_eq!(error.kind(), ErrorKind::InvalidInput);
            assert_prepared(take_named_fd::<UdpSocket>("dns"));
            assert_prepared(take_fd::<OwnedFd>(1));
        });
    });
}

#[test]
fn a_descriptor_stays_to_be_taken_when_there_is_no_room_for_it() {
    unmanaged(|| {
        activated(&[&tcp_listener()], None, async {
            let limit = spare_descriptors(0);
            let error = take_fd::<TcpListener>(0).unwrap_err();
            assert!(error.to_string().contains("Too many open files"), "{error}");
            drop(limit);
            assert_prepared(take_fd::<TcpListener>(0));
        });
    });
}

#[test]
fn descriptors_that_share_a_name_are_taken_in_turn_by_kind() {
    unmanaged(|| {
        let (other, first, second) = (tcp_listener(), tcp_listener(), tcp_listener());
        let expected = [&first, &second].map(|listener| listener.local_addr().unwrap());
        activated(&[&other, &first, &udp_socket(), &second], Some("admin:dns:dns:dns"), async {
            let next = || take_named_fd::<TcpListener>("dns").unwrap();
            let taken: Vec<_> =
                std::iter::from_fn(next).map(|it| it.local_addr().unwrap()).collect();
            assert_eq!(taken, expected);
            assert_prepared(take_named_fd::<UdpSocket>("dns"));
            assert!(take_named_fd::<OwnedFd>("absent").unwrap().is_none());
            assert_eq!(fd_names().unwrap(), ["admin", "dns", "dns", "dns"]);
        });
    });
}

#[test]
fn descriptors_for_another_process_or_for_none_are_left_alone() {
    unmanaged(|| {
        let parent = std::process::id().to_string();
        activated_with(&[&tcp_listener()], Some(("LISTEN_PID", &parent)), async {
            assert!(take_fd::<OwnedFd>(0).unwrap().is_none());
            remove_variable("LISTEN_PID");
            assert!(fd_names().unwrap().is_empty());
            set_variable("LISTEN_PID", &parent);
            assert_eq!(descriptors_of_a_child().await, "0 1 2 3");
        });
    });
}

#[test]
fn a_malformed_or_absurd_variable_is_named() {
    unmanaged(|| {
        let cases: [(&str, &[&str]); 4] = [
            ("LISTEN_PIDFDID", &["", "me", "-1"]),
            ("LISTEN_PID", &["", "me", "0", "-1", "4294967297"]),
            ("LISTEN_FDS", &["", "one", "-1", "2", "2147483644", "2147483647", "1e30"]),
            ("LISTEN_FDNAMES", &["a:b", ":"]),
        ];
        for (name, values) in cases {
            for value in values {
                activated_with(&[&tcp_listener()], Some((name, value)), async {
                    let errors = [take_fd::<OwnedFd>(0), take_named_fd::<OwnedFd>("a")];
                    for error in errors.map(Result::unwrap_err) {
                        assert_eq!(error.kind(), ErrorKind::InvalidInput);
                        let message = error.to_string();
                        assert!(message.starts_with(&format!("{name}={value:?} ")), "{message}");
                    }
                    assert!(std::fs::exists("/proc/self/fd/3").unwrap());
                });
            }
        }
    });
}

#[test]
fn a_count_that_is_too_high_never_hands_over_the_programs_own_descriptors() {
    unmanaged(|| {
        activated(&[], None, async { assert!(fd_names().unwrap().is_empty()) });
        let (reader, _writer) = std::io::pipe().unwrap();
        set_variable("LISTEN_PID", std::process::id().to_string());
        set_variable("LISTEN_FDS", (reader.as_raw_fd() - 2).to_string());
        let error = take_fd::<OwnedFd>(0).unwrap_err();
        assert!(error.to_string().starts_with("LISTEN_FDS="), "{error}");
    });
}

const LIST_DESCRIPTORS: &str =
    "for n in $(seq 0 99); do if [ -e /proc/$$/fd/$n ]; then printf '%s ' $n; fi; done";

async fn output_of(command: &mut sdev::process::Command) -> String {
    String::from_utf8(command.output().await.unwrap().stdout).unwrap().trim().to_owned()
}

fn shell(script: &str) -> sdev::process::Command {
    let mut command = sdev::process::Command::new("sh");
    command.args(["-c", script]);
    command
}

async fn descriptors_of_a_child() -> String {
    output_of(&mut shell(LIST_DESCRIPTORS)).await
}

#[test]
fn a_child_sees_no_descriptor_taken_or_not_and_no_variable_unless_asked() {
    unmanaged(|| {
        let manager = Manager::new().in_charge();
        set_variable("WATCHDOG_USEC", "60000000");
        activated(&[&tcp_listener(), &tcp_listener()], Some("a:b"), async {
            let by_std = std::process::Command::new("sh").args(["-c", LIST_DESCRIPTORS]).output();
            assert_eq!(by_std.unwrap().stdout, b"0 1 2 ");
            let _taken: TcpListener = take_fd(0).unwrap().unwrap();
            sdev::service::ready().unwrap();
            assert_eq!(descriptors_of_a_child().await, "0 1 2");

            let mut child = shell("echo $NOTIFY_SOCKET$LISTEN_FDS$LISTEN_PID$WATCHDOG_USEC");
            assert_eq!(output_of(&mut child).await, "");
            child.env("NOTIFY_SOCKET", &manager.address);
            assert_eq!(*output_of(&mut child).await, manager.address);
        });
    });
}

#[test]
fn after_an_exec_nothing_was_passed() {
    const NAME: &str = "activation::after_an_exec_nothing_was_passed";
    if let Some(variable) = std::env::var_os("AFTER_EXEC") {
        let file = (variable == "reused").then(|| {
            // As a C library might, without close-on-exec.
            rustix::fs::open("/dev/null", OFlags::RDONLY, Mode::empty()).unwrap()
        });
        assert!(file.as_ref().is_none_or(|file| file.as_raw_fd() == 3));
        assert!(take_fd::<OwnedFd>(0).unwrap().is_none());
        assert!(take_named_fd::<OwnedFd>("web").unwrap().is_none());
        assert!(fd_names().unwrap().is_empty());
        std::process::exit(0);
    }
    unmanaged(|| {
        for number_3 in ["closed", "reused"] {
            activated(&[&tcp_listener(), &tcp_listener()], Some("web:web"), async {
                let _taken: TcpListener = take_fd(0).unwrap().unwrap();
                let mut again = std::process::Command::new(std::env::current_exe().unwrap());
                panic!("{}", again.args(["--exact", NAME]).env("AFTER_EXEC", number_3).exec());
            });
        }
    });
}

fn pidfd_id(pid: Pid) -> u64 {
    rustix::fs::fstat(pidfd_open(pid, PidfdFlags::empty()).unwrap()).unwrap().st_ino
}

#[test]
fn the_id_of_another_process_pidfd_means_that_nothing_was_passed() {
    if pidfd_id(getpid()) == pidfd_id(getppid().unwrap()) {
        return skip("pidfds have no ids before Linux 6.9");
    }
    unmanaged(|| {
        let foreign = pidfd_id(getpid()).to_string();
        let variable = Some(("LISTEN_PIDFDID", foreign.as_str()));
        activated_with(&[&tcp_listener()], variable, async {
            assert!(take_fd::<OwnedFd>(0).unwrap().is_none());
            set_variable("LISTEN_PIDFDID", pidfd_id(getpid()).to_string());
            assert_prepared(take_fd::<TcpListener>(0));
            set_variable("LISTEN_PIDFDID", &foreign);
        });
        // Where that cannot be told, the process id decides.
        fail_system_call(libc::SYS_pidfd_open, libc::ENOSYS);
        activated_with(&[&tcp_listener()], variable, async {
            assert_prepared(take_fd::<TcpListener>(0));
        });
    });
}

#[test]
fn a_descriptor_of_another_kind_is_examined_once_however_many_are_taken() {
    unmanaged(|| {
        let (other, listener) = (udp_socket(), tcp_listener());
        activated(&[&other, &listener, &listener], Some("a:a:a"), async {
            assert_prepared(take_named_fd::<TcpListener>("a"));
            // A search that began anew would now find a listener in the first place.
            // SAFETY: both are open, and the first one's owner does not mind what it is.
            assert_eq!(unsafe { libc::dup2(5, 3) }, 3);
            assert_prepared(take_named_fd::<TcpListener>("a"));
            assert!(take_fd::<OwnedFd>(2).unwrap().is_none());
        });
    });
}
