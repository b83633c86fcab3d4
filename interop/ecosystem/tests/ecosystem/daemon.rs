//! The life of the example daemon, with the test as its service manager.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::Path;
use axum::routing::get;
use rustix::process::{Pid, Signal, kill_process};

use crate::servers::Bus;
use crate::support::{example, isolated};

const PATIENCE: Duration = Duration::from_secs(20);

/// Everything around the daemon. It outlives each instance, as a socket unit does.
struct Surroundings {
    bus: Bus,
    socket: TcpListener,
    notifications: UnixDatagram,
    upstream: Upstream,
}

/// Answers with the path that it was asked for, slowly enough that requests are always in flight.
struct Upstream {
    _runtime: tokio::runtime::Runtime,
    address: SocketAddr,
    asked: Arc<AtomicUsize>,
}

impl Upstream {
    fn start() -> Self {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let (listener, address) = runtime.block_on(crate::listen());
        let asked = Arc::new(AtomicUsize::new(0));
        let count = Arc::clone(&asked);
        let answer = move |Path(path): Path<String>| async move {
            count.fetch_add(1, SeqCst);
            tokio::time::sleep(Duration::from_millis(3)).await;
            path
        };
        let router = Router::new().route("/{path}", get(answer));
        runtime.spawn(axum::serve(listener, router).into_future());
        Self { _runtime: runtime, address, asked }
    }
}

fn in_surroundings(test: impl FnOnce(&Surroundings)) {
    example("daemon");
    isolated(|| {
        let Some(bus) = Bus::start() else { return };
        let notifications = UnixDatagram::bind(bus.folder.path().join("notify")).unwrap();
        notifications.set_read_timeout(Some(PATIENCE)).unwrap();
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let around = Surroundings { bus, socket, notifications, upstream: Upstream::start() };
        around.configure(&around.url("first"));
        test(&around);
    });
}

impl Surroundings {
    fn file(&self, name: &str) -> PathBuf {
        self.bus.folder.path().join(name)
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}/{path}", self.upstream.address)
    }

    fn configure(&self, text: &str) {
        fs::write(self.file("relay.conf"), text).unwrap();
    }

    fn command(&self) -> Command {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" "$1" 3<&0 </dev/null"#]);
        command.args([example("daemon"), self.file("relay.conf")]).env_clear();
        command.env("NOTIFY_SOCKET", self.file("notify"));
        command.env("DBUS_SESSION_BUS_ADDRESS", &self.bus.address);
        command.stdin(OwnedFd::from(self.socket.try_clone().unwrap()));
        command
    }

    fn start(&self, command: &mut Command) -> Child {
        let daemon = command.spawn().unwrap();
        self.expect("READY=1");
        daemon
    }

    /// Skips notifications up to one that has this line.
    #[track_caller]
    fn expect(&self, line: &str) {
        let (mut buffer, start) = ([0; 4096], Instant::now());
        loop {
            assert!(start.elapsed() < PATIENCE, "no {line}");
            let length = self.notifications.recv(&mut buffer).expect(line);
            if String::from_utf8_lossy(&buffer[..length]).lines().any(|got| got == line) {
                return;
            }
        }
    }

    fn client(&self) -> Client {
        Client { address: self.socket.local_addr().unwrap(), connection: None }
    }

    fn upstream_property(&self) -> String {
        sdev::block_on(async {
            let builder = zbus::connection::Builder::address(self.bus.address.as_str());
            let bus = builder.runtime(sdev::zbus::Runtime::new()).build().await.unwrap();
            let name = "org.example.Relay";
            let proxy = zbus::Proxy::new(&bus, name, "/org/example/Relay", name).await.unwrap();
            proxy.get_property("Upstream").await.unwrap()
        })
    }
}

fn send(daemon: &Child, signal: Signal) {
    kill_process(Pid::from_child(daemon), signal).unwrap();
}

#[track_caller]
fn stop(mut daemon: Child) {
    send(&daemon, Signal::TERM);
    assert_eq!(daemon.wait().unwrap().code(), Some(0));
}

/// Keeps its connection until the server says otherwise. It never retries, which would hide a loss.
struct Client {
    address: SocketAddr,
    connection: Option<BufReader<TcpStream>>,
}

impl Client {
    /// The body of a successful response.
    fn get(&mut self) -> io::Result<String> {
        let mut connection = match self.connection.take() {
            Some(open) => open,
            None => BufReader::new(TcpStream::connect(self.address)?),
        };
        connection.get_mut().set_read_timeout(Some(PATIENCE))?;
        connection.get_mut().write_all(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")?;
        let mut head = String::new();
        while connection.read_line(&mut head)? > "\r\n".len() {}
        if !head.starts_with("HTTP/1.1 200 ") {
            return Err(io::Error::other(format!("the response was {head:?}")));
        }
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.unwrap().parse().unwrap()];
        connection.read_exact(&mut body)?;
        self.connection = Some(connection).filter(|_| !head.contains("connection: close"));
        Ok(String::from_utf8(body).unwrap())
    }
}

#[test]
fn it_relays_reports_and_feeds_the_watchdog_on_one_thread() {
    in_surroundings(|around| {
        let daemon = around.start(around.command().env("WATCHDOG_USEC", "200000"));
        around.expect("STATUS=Relayed 0");
        assert_eq!(around.client().get().unwrap(), "first");
        assert_eq!(around.upstream_property(), around.url("first"));
        // Reading the configuration may have taken a thread of the pool, which ends when idle.
        let threads = || fs::read_dir(format!("/proc/{}/task", daemon.id())).unwrap().count();
        let start = Instant::now();
        while threads() > 1 {
            assert!(start.elapsed() < PATIENCE, "it has {} threads", threads());
            around.expect("WATCHDOG=1");
        }
        assert_eq!(around.client().get().unwrap(), "first");
        assert_eq!(threads(), 1);
        around.expect("WATCHDOG=1");
        send(&daemon, Signal::TERM);
        around.expect("STOPPING=1");
        assert!(daemon.wait_with_output().unwrap().status.success());
    });
}

#[test]
fn hup_reloads_and_a_bad_file_changes_nothing() {
    in_surroundings(|around| {
        let mut daemon = around.start(around.command().stderr(Stdio::piped()));
        let mut complaints = daemon.stderr.take().unwrap();
        for text in [around.url("second"), "no URL".into()] {
            around.configure(&text);
            send(&daemon, Signal::HUP);
            around.expect("RELOADING=1");
            around.expect("READY=1");
            assert_eq!(around.client().get().unwrap(), "second");
            assert_eq!(around.upstream_property(), around.url("second"));
        }
        stop(daemon);
        let file = around.file("relay.conf");
        let expected =
            format!("relay: cannot use {}: relative URL without a base\n", file.display());
        assert_eq!(io::read_to_string(&mut complaints).unwrap(), expected);
    });
}

#[test]
fn term_under_load_loses_no_request() {
    in_surroundings(|around| {
        let mut daemon = around.start(&mut around.command());
        let done = Arc::new(AtomicBool::new(false));
        let start_client = |number: u64| {
            let (mut client, done) = (around.client(), Arc::clone(&done));
            thread::spawn(move || {
                let mut answered = 0;
                while !done.load(SeqCst) {
                    assert_eq!(client.get().unwrap(), "first");
                    answered += 1;
                    // Half of the clients make a connection for each request.
                    client.connection.take_if(|_| number.is_multiple_of(2));
                    // So that TERM also finds connections that are about to bring a request.
                    thread::sleep(Duration::from_millis(number / 2));
                }
                answered
            })
        };
        let clients: Vec<_> = (0..32).map(start_client).collect();
        let asked = || around.upstream.asked.load(SeqCst);
        let let_the_load_run = || {
            let enough = asked() + 300;
            while asked() < enough && !clients.iter().any(|client| client.is_finished()) {
                thread::sleep(Duration::from_millis(5));
            }
        };
        for _ in 0..3 {
            let_the_load_run();
            stop(daemon);
            daemon = around.start(&mut around.command());
        }
        let_the_load_run();
        done.store(true, SeqCst);
        let answered: usize = clients.into_iter().map(|client| client.join().unwrap()).sum();
        assert_eq!(answered, asked());
        stop(daemon);
    });
}
