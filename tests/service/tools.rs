//! The `http` example with systemd's own tools, and under load.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::http::{Server, ask, assert_hello, with_example};
use crate::manager::{Manager, PING};
use crate::support::skip;

const PERIOD: Duration = Duration::from_millis(400);

fn is_missing(tool: &str) -> bool {
    let missing = Command::new(tool).arg("--version").output().is_err();
    if missing {
        skip(&format!("{tool} is not installed"));
    }
    missing
}

#[test]
fn systemd_accepts_the_units() {
    if is_missing("systemd-analyze") {
        return;
    }
    let output = Command::new("systemd-analyze")
        .args(["verify", "./http.service", "./http.socket", "./restart.service"])
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples"))
        .output()
        .unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    // It only warns of an unknown setting, and may also warn of the machine's own units.
    let is_ours = complaints.contains("http.") || complaints.contains("restart.");
    assert!(output.status.success() && !is_ours, "{complaints}");
}

#[test]
fn activated_and_loaded_it_fails_no_request_and_misses_no_ping() {
    with_example(|program| {
        if is_missing("systemd-socket-activate") || is_missing("wrk") {
            return;
        }
        let manager = Manager::new();
        // The tool cannot pick a port, but passes on a socket that it was itself passed.
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let mut server = Server::start(
            Command::new("sh")
                .args(["-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null"#, "sh"])
                .args(["systemd-socket-activate", "-E", "NOTIFY_SOCKET", "-E"])
                .arg(format!("WATCHDOG_USEC={}", PERIOD.as_micros()))
                .arg(program)
                .env("NOTIFY_SOCKET", &manager.address)
                .stdin(OwnedFd::from(listener)),
        );
        assert_hello(&ask(address, "GET /"));
        assert_eq!(server.address(), address);
        manager.until("READY=1");

        let mut wrk = Command::new("wrk")
            .args("--threads 1 --connections 100 --duration 3s".split(' '))
            .arg(format!("http://{address}/"))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (mut gaps, mut last) = (Vec::new(), Instant::now());
        while wrk.try_wait().unwrap().is_none() {
            assert_eq!(manager.next(), PING);
            gaps.push(std::mem::replace(&mut last, Instant::now()).elapsed());
        }
        server.terminate();
        manager.until("STOPPING=1");
        assert_eq!(server.exit_code(), Some(0));

        let lines = BufReader::new(wrk.stdout.take().unwrap()).lines();
        let report = lines.map(Result::unwrap).collect::<Vec<_>>().join("\n");
        let longest = gaps.iter().max().unwrap();
        println!("{report}\n{} pings, at most {longest:?} apart", gaps.len());
        assert!(!report.contains("Socket errors") && !report.contains("Non-2xx"));
        let (before, _) = report.split_once(" requests in ").unwrap();
        assert!(before.rsplit(' ').next().unwrap().parse::<u64>().unwrap() >= 100);
        assert!(*longest < PERIOD);
    });
}
