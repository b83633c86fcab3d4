//! Loads a hyper server with `wrk`, over loopback.

use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::OwnedFd;
use std::process::{Command, Stdio};

use crate::cargo;
use crate::contestant::{Absence, Contestant, Figures, bounded, output};

/// Turns standard input into the socket that a service manager would pass.
const ACTIVATE: &str = r#"LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" 3<&0 </dev/null"#;

pub fn server(contestant: Contestant) -> String {
    format!("http-{}", contestant.name())
}

pub fn measure(
    contestant: Contestant,
    connections: usize,
    millis: Option<usize>,
) -> Result<Figures, Absence> {
    if Command::new("wrk").arg("--version").output().is_err() {
        return Err(Absence::CannotRun("wrk is not installed".into()));
    }
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let url = format!("http://{}/", listener.local_addr()?);
    let mut server = Command::new("sh")
        .args(["-c", ACTIVATE])
        .arg(cargo::program(&server(contestant)))
        .env_remove("NOTIFY_SOCKET")
        .stdin(OwnedFd::from(listener))
        .stdout(Stdio::null())
        .spawn()?;
    let seconds = millis.map_or(2, |millis| millis.div_ceil(1000));
    let load = format!("--threads 1 --connections {connections} --duration {seconds}s --latency");
    let text = output(bounded("wrk").args(load.split(' ')).arg(url));
    server.kill()?;
    server.wait()?;
    let text = text?;
    parse(&text).ok_or_else(|| Absence::Failed(format!("wrk reported {text:?}")))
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
