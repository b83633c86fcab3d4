//! Loads an HTTP server with `wrk`, over loopback.

use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::OwnedFd;
use std::process::{Command, Stdio};

use workloads::cpu_time_of_children;

use crate::cargo;
use crate::contestant::{Absence, Contestant, Figures, bounded, output};

/// Turns standard input into the socket that a service manager would pass.
const ACTIVATE: &str = r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" 3<&0 </dev/null"#;

pub fn server(contestant: Contestant) -> String {
    format!("http-{}", contestant.name())
}

pub fn hosting_program(contestant: Contestant) -> String {
    format!("hosting-{}", contestant.name())
}

pub fn measure(
    program: &str,
    path: &str,
    connections: usize,
    millis: Option<usize>,
) -> Result<Figures, Absence> {
    if Command::new("wrk").arg("--version").output().is_err() {
        return Err(Absence::CannotRun("wrk is not installed".into()));
    }
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let url = format!("http://{}{path}", listener.local_addr()?);
    let mut server = Command::new("sh")
        .args(["-c", ACTIVATE])
        .arg(cargo::program(program))
        .env_remove("NOTIFY_SOCKET")
        .stdin(OwnedFd::from(listener))
        .stdout(Stdio::null())
        .spawn()?;
    let seconds = millis.map_or(2, |millis| millis.div_ceil(1000));
    let load = format!("--threads 1 --connections {connections} --duration {seconds}s --latency");
    let text = output(bounded("wrk").args(load.split(' ')).arg(url));
    // wrk has been waited for by now, so what the next wait adds is the server's.
    let cpu_before = cpu_time_of_children();
    server.kill()?;
    server.wait()?;
    let (cpu, text) = (cpu_time_of_children() - cpu_before, text?);
    let figures = parse(&text).zip(requests(&text));
    let (mut figures, requests) =
        figures.ok_or_else(|| Absence::Failed(format!("wrk reported {text:?}")))?;
    figures.insert("cpu".into(), cpu.as_nanos() as f64 / requests);
    Ok(figures)
}

fn requests(report: &str) -> Option<f64> {
    report.lines().find_map(|line| line.trim().split_once(" requests in ")?.0.parse::<f64>().ok())
}

/// Gives nothing if a request failed.
fn parse(report: &str) -> Option<Figures> {
    let field =
        |label| report.lines().find_map(|line| line.trim().strip_prefix(label)).map(str::trim);
    if field("Socket errors:").or(field("Non-2xx")).is_some() {
        return None;
    }
    let rate = field("Requests/sec:")?.parse().ok().filter(|&rate| rate > 0.0)?;
    let p99 = field("99%")?;
    let (number, nanoseconds) = [("us", 1e3), ("ms", 1e6), ("s", 1e9)]
        .into_iter()
        .find_map(|(unit, scale)| Some((p99.strip_suffix(unit)?, scale)))?;
    let p99 = number.parse::<f64>().ok()? * nanoseconds;
    Some([("rate".into(), rate), ("p99".into(), p99)].into())
}
