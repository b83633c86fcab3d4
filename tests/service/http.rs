//! The life of the `http` example.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use sdev::time::Clock;

use crate::manager::{Manager, unmanaged};
use crate::support::{example, skip};

/// Runs a test of the example. Whatever that leaves running is killed.
pub fn with_example(test: impl FnOnce(PathBuf)) {
    if !cfg!(feature = "hyper") {
        return skip("the http example needs --features hyper");
    }
    unmanaged(|| test(example("http")));
}

pub struct Server(pub Child);

impl Server {
    pub fn start(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::piped()).spawn().unwrap())
    }

    /// Blocks until the server has printed it.
    pub fn address(&mut self) -> SocketAddr {
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let address = line.strip_prefix("listening on http://").expect("the server's address");
        address.trim_end_matches("/\n").parse().unwrap()
    }

    pub fn terminate(&self) {
        kill_process(Pid::from_child(&self.0), Signal::TERM).unwrap();
    }

    pub fn exit_code(mut self) -> Option<i32> {
        self.0.wait().unwrap().code()
    }
}

/// Starts `program` with `socket` as its one passed descriptor.
fn activate(program: impl AsRef<OsStr>, socket: impl Into<OwnedFd>) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" 3<&0 </dev/null"#]);
    command.arg(program).stdin(socket.into());
    command
}

fn send(address: SocketAddr, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

fn rest(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

pub fn ask(address: SocketAddr, request: &str) -> String {
    rest(send(address, &format!("{request} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n")))
}

#[track_caller]
pub fn assert_hello(response: &str) {
    assert!(response.starts_with("HTTP/1.1 200 OK\r\n"), "{response}");
    assert!(response.ends_with("\r\n\r\nHello\n"), "{response}");
}

#[test]
fn on_its_own_it_serves_loopback() {
    with_example(|program| {
        let mut server = Server::start(&mut Command::new(program));
        let address = server.address();
        assert!(address.ip().is_loopback());
        assert!(rest(send(address, "nonsense\r\n\r\n")).starts_with("HTTP/1.1 400"));
        assert!(ask(address, "GET /other").starts_with("HTTP/1.1 404"));
        assert!(ask(address, "DELETE /").starts_with("HTTP/1.1 405"));
        assert_hello(&ask(address, "GET /"));
        server.terminate();
        assert_eq!(server.exit_code(), Some(0));
    });
}

#[test]
fn it_binds_the_address_that_it_is_given() {
    with_example(|program| {
        let mut server = Server::start(Command::new(program).arg("127.0.0.2:0"));
        let address = server.address();
        assert_eq!(address.ip().to_string(), "127.0.0.2");
        assert_hello(&ask(address, "GET /"));
    });
}

#[test]
fn on_term_it_says_so_and_finishes_the_requests_in_flight() {
    with_example(|program| {
        let manager = Manager::new().in_charge();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let mut server = Server::start(&mut activate(program, listener));
        assert_eq!(manager.next(), "READY=1");
        assert_eq!(server.address(), address);

        let mut in_flight = send(address, "GET / HTTP/1.1\r\nHo");
        let silent = send(address, "");
        // Once this later one is answered, the server has seen the other two.
        let kept_alive = send(address, "GET / HTTP/1.1\r\nHost: a\r\n\r\n");
        kept_alive.peek(&mut [0]).unwrap();
        server.terminate();
        assert_eq!(manager.next(), "STOPPING=1");
        assert_eq!(rest(silent), "");
        assert_hello(&rest(kept_alive));

        std::thread::sleep(Duration::from_millis(200));
        assert!(server.0.try_wait().unwrap().is_none());
        in_flight.write_all(b"st: a\r\n\r\n").unwrap();
        assert_hello(&rest(in_flight));
        assert_eq!(server.exit_code(), Some(0));
        assert_eq!(manager.drain(), [""; 0]);
    });
}

#[test]
fn on_hup_it_reloads_as_type_notify_reload_asks() {
    with_example(|program| {
        let (manager, folder) = (Manager::new().in_charge(), tempfile::tempdir().unwrap());
        let file = folder.path().join("greeting");
        let mut server = Server::start(Command::new(program).env("GREETING_FILE", &file));
        assert_eq!(manager.next(), "READY=1");
        let address = server.address();
        assert_hello(&ask(address, "GET /"));
        let hang_up = || kill_process(Pid::from_child(&server.0), Signal::HUP).unwrap();
        let reload = || {
            let now = || Clock::Monotonic.now().as_micros();
            let before = now();
            hang_up();
            let begun = manager.next();
            let time = begun.strip_prefix("RELOADING=1\nMONOTONIC_USEC=").expect(&begun);
            assert!((before..=now()).contains(&time.parse().unwrap()), "{begun}");
            manager.until("READY=1").concat()
        };

        std::fs::write(&file, "Ahoy").unwrap();
        assert_eq!(reload(), "STATUS=reloaded a greeting of 4 bytes");
        assert!(ask(address, "GET /").ends_with("\r\n\r\nAhoy"));

        std::fs::remove_file(&file).and_then(|()| std::fs::create_dir(&file)).unwrap();
        assert!(reload().starts_with("STATUS=kept the old greeting: cannot read"));

        let mut in_flight = send(address, "GET / HTTP/1.1\r\nHo");
        assert!(ask(address, "GET /").ends_with("\r\n\r\nAhoy"));
        server.terminate();
        assert_eq!(manager.next(), "STOPPING=1");
        hang_up();
        in_flight.write_all(b"st: a\r\n\r\n").unwrap();
        assert!(rest(in_flight).ends_with("\r\n\r\nAhoy"));
        assert_eq!(server.exit_code(), Some(0));
        assert_eq!(manager.drain(), [""; 0]);
    });
}

#[test]
fn it_says_why_it_cannot_start() {
    with_example(|program| {
        let manager = Manager::new().in_charge();
        let complaint = |command: &mut Command| {
            let output = command.output().unwrap();
            assert_eq!(output.status.code(), Some(1));
            String::from_utf8(output.stderr).unwrap()
        };
        let taken = TcpListener::bind("127.0.0.1:0").unwrap();
        let taken = taken.local_addr().unwrap().to_string();
        assert!(complaint(Command::new(&program).arg(&taken)).contains(&taken));
        assert!(complaint(Command::new(&program).arg("--help")).contains("usage"));
        let udp = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        assert!(complaint(&mut activate(&program, udp)).contains("not a TCP listener"));
        assert_eq!(manager.drain(), [""; 0]);
    });
}

#[cfg(feature = "hyper")]
#[sdev::test]
async fn hyper_is_promised_vectored_writes_only_where_they_are_known_to_exist() {
    use hyper::rt::Write;
    let (stream, _peer) = sdev::net::UnixStream::pair().unwrap();
    assert!(stream.is_write_vectored());
    assert!(!sdev::hyper::Io::new(futures::io::sink()).is_write_vectored());
}
