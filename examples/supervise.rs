//! A process supervisor: children, pipes, signals and timers on one thread.
//!
//! ```text
//! cargo run --example supervise -- --restarts 2 sh -c 'echo working; exit 3'
//! ```

use std::ffi::OsString;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::pin::pin;
use std::process::{ExitCode, ExitStatus, Stdio};
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use futures::future::{self, FusedFuture};
use futures::lock::Mutex;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, FutureExt, select_biased};
use sdev::process::{Child, Command};
use sdev::signal::{Signal, Signals};
use sdev::time::{sleep, sleep_until, timeout};

const USAGE: &str = "\
Usage: supervise [OPTIONS] [--] COMMAND...

Runs COMMAND, puts the time (UTC) before each line that it prints, and restarts it when it fails.
Exits with COMMAND's last status, 128 + N if signal N killed it, 127 if it is not found and 126 if
it cannot be started.

Passes on TERM, INT and HUP, unless they were ignored at the start, as under nohup. TERM and INT
also end the restarts. Another within 250ms is the same request, and is not passed on. A later one
is, and leaves COMMAND half a second at most.

Options:
  --restarts N        Restart at most N times [default: 3]
  --backoff TIME      Wait before the first restart; doubles each time [default: 100ms]
  --max-backoff TIME  The longest wait before a restart [default: 30s]
  --grace TIME        Kill COMMAND this long after TERM or INT [default: 5s]
  -h, --help          Print this help

TIME is a number with the unit ms, s or min. Without one it is seconds.";

/// Longer lines are split, so that a child cannot exhaust our memory.
const LONGEST_LINE: usize = 1 << 20;
/// How long the processes that a child leaves behind may go on writing to its pipes.
const LINGER: Duration = Duration::from_millis(500);
/// One request to stop often arrives twice: timeout(1) signals its child and then the child's group.
const SAME_REQUEST: Duration = Duration::from_millis(250);
/// What is left of the grace period after a second request to stop.
const LAST_GRACE: Duration = Duration::from_millis(500);

#[sdev::main]
async fn main() -> ExitCode {
    let code = match Options::parse(std::env::args_os().skip(1)) {
        Ok(Some(options)) => match supervise(&options).await {
            Ok(code) => code,
            Err(error) => {
                say(&error.to_string()).await;
                125
            }
        },
        Ok(None) => writeln!(io::stdout(), "{USAGE}").map_or(1, |()| 0),
        Err(mistake) => {
            say(&format!("{mistake}\n\n{USAGE}")).await;
            2
        }
    };
    ExitCode::from(code)
}

async fn supervise(options: &Options) -> io::Result<u8> {
    // Listening for an ignored signal would also keep the command from inheriting that.
    let heeded = [Signal::TERM, Signal::INT, Signal::HUP].into_iter().filter(|&it| !is_ignored(it));
    let mut supervisor = Supervisor {
        signals: Signals::new(heeded)?,
        grace: options.grace,
        first_request: None,
        stop_by: None,
    };
    let name = options.program.display();
    let mut command = Command::new(&options.program);
    command.args(&options.arguments).kill_on_drop(true);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());

    let mut backoff = options.backoff.min(options.max_backoff);
    let mut restarts = 0;
    loop {
        let status = match command.spawn() {
            Ok(child) => supervisor.run(child).await?,
            Err(error) => {
                say(&format!("cannot start '{name}': {error}")).await;
                return Ok(if error.kind() == ErrorKind::NotFound { 127 } else { 126 });
            }
        };
        if status.success() || supervisor.stop_by.is_some() {
            return Ok(exit_code(status));
        }
        let limit = options.restarts;
        if restarts == limit {
            say(&format!("'{name}' failed ({status}); no restarts left")).await;
            return Ok(exit_code(status));
        }
        restarts += 1;
        say(&format!("'{name}' failed ({status}); restart {restarts} of {limit} in {backoff:?}"))
            .await;
        supervisor.pause(backoff).await?;
        if supervisor.stop_by.is_some() {
            return Ok(exit_code(status));
        }
        backoff = backoff.saturating_mul(2).min(options.max_backoff);
    }
}

fn is_ignored(signal: Signal) -> bool {
    // SAFETY: all zeros is a valid `sigaction`.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    // SAFETY: no new action is given, and `action` outlives the call.
    let found = unsafe { libc::sigaction(signal.number(), std::ptr::null(), &mut action) } == 0;
    found && action.sa_sigaction == libc::SIG_IGN
}

struct Supervisor {
    signals: Signals,
    grace: Duration,
    /// When TERM or INT first came.
    first_request: Option<Instant>,
    /// The end of the grace period, once TERM or INT has come.
    stop_by: Option<Instant>,
}

enum Event<T> {
    Done(T),
    Signal(Signal),
    GraceOver,
}

impl Supervisor {
    /// Sees one child to its end, and its output to ours.
    async fn run(&mut self, mut child: Child) -> io::Result<ExitStatus> {
        let (ended, on_end) = futures::channel::oneshot::channel::<()>();
        let cut_off = on_end.then(|_| sleep(LINGER)).shared();
        let stdout = child.stdout.take().expect("stdout is piped");
        let stderr = child.stderr.take().expect("stderr is piped");
        let turn = Rc::new(Mutex::new(()));
        let mut relays = future::join(
            sdev::spawn(relay(stdout, sdev::io::stdout(), turn.clone(), cut_off.clone())),
            sdev::spawn(relay(stderr, sdev::io::stderr(), turn, cut_off)),
        );

        let status = loop {
            match self.race(child.wait()).await? {
                Event::Done(status) => break status?,
                Event::Signal(signal) => {
                    if let Err(error) = child.signal(signal) {
                        say(&format!("cannot pass on {signal}: {error}")).await;
                    }
                }
                Event::GraceOver => {
                    child.kill()?;
                    say("the grace period is over: sent KILL").await;
                    break child.wait().await?;
                }
            }
        };

        drop(ended);
        // Once asked to stop, do not wait for ever on a reader that has stalled.
        self.stop_by = self.stop_by.map(|by| by.max(Instant::now() + 2 * LINGER));
        while let Event::Signal(_) = self.race(&mut relays).await? {}
        Ok(status)
    }

    /// Sleeps, unless asked to stop.
    async fn pause(&mut self, duration: Duration) -> io::Result<()> {
        let mut pause = sleep(duration);
        while let Event::Signal(Signal::HUP) = self.race(&mut pause).await? {}
        Ok(())
    }

    /// Waits for `work`, a signal or the end of the grace period, whichever comes first.
    async fn race<T>(&mut self, work: impl Future<Output = T>) -> io::Result<Event<T>> {
        let mut work = pin!(work.fuse());
        loop {
            let grace = self.stop_by.map(|by| sleep_until(by).fuse());
            let signal = select_biased! {
                info = self.signals.recv().fuse() => info?.signal(),
                output = work => return Ok(Event::Done(output)),
                _ = future::OptionFuture::from(grace) => return Ok(Event::GraceOver),
            };
            if signal == Signal::HUP || self.note_request_to_stop() {
                return Ok(Event::Signal(signal));
            }
        }
    }

    /// Sets the end of the grace period. Gives `false` for a mere repeat of the first request.
    fn note_request_to_stop(&mut self) -> bool {
        let now = Instant::now();
        match self.first_request {
            None => (self.first_request, self.stop_by) = (Some(now), Some(now + self.grace)),
            Some(first) if now <= first + SAME_REQUEST => return false,
            Some(_) => self.stop_by = self.stop_by.min(Some(now + LAST_GRACE)),
        }
        true
    }
}

/// Copies lines with a timestamp, until the pipe ends or what it held at `cut_off` is copied.
async fn relay(
    pipe: impl AsyncRead + AsFd + Unpin,
    mut out: impl AsyncWrite + Unpin,
    turn: Rc<Mutex<()>>,
    mut cut_off: impl FusedFuture + Unpin,
) {
    let mut pipe = pipe.take(u64::MAX);
    let mut buffer = vec![0; 1 << 16];
    let mut line = Vec::new();
    let copy = async {
        loop {
            let count = select_biased! {
                _ = cut_off => {
                    pipe.set_limit(rustix::io::ioctl_fionread(pipe.get_ref())?);
                    continue;
                }
                count = pipe.read(&mut buffer).fuse() => count?,
            };
            // The last line may lack its newline.
            let at_end = count == 0;
            let text = if at_end && !line.is_empty() { b"\n" } else { &buffer[..count] };
            let lines = stamp_lines(&mut line, text);
            // Both streams may lead to one pipe, where half-written lines would mix.
            let _turn = turn.lock().await;
            out.write_all(&lines).await?;
            if at_end {
                return io::Result::Ok(());
            }
        }
    };
    // The pipe closes with this task, so the child learns of it as it would without us.
    if let Err(error) = copy.await {
        say(&format!("cannot relay output: {error}")).await;
    }
}

/// Gives the lines that `text` completes, and keeps the start of the next in `line`.
fn stamp_lines(line: &mut Vec<u8>, text: &[u8]) -> Vec<u8> {
    let stamp = timestamp();
    let mut stamped = Vec::new();
    for piece in text.split_inclusive(|&byte| byte == b'\n') {
        line.extend(piece);
        if line.len() > LONGEST_LINE && !line.ends_with(b"\n") {
            line.push(b'\n');
        }
        if line.ends_with(b"\n") {
            stamped.extend(stamp.as_bytes());
            stamped.append(line);
        }
    }
    stamped
}

fn timestamp() -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let (seconds, millis) = (now.as_secs(), now.subsec_millis());
    let (hour, minute, second) = (seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
    format!("{hour:02}:{minute:02}:{second:02}.{millis:03} ")
}

/// Unlike `eprintln!`, this neither panics nor hangs when nobody reads.
async fn say(message: &str) {
    let line = format!("supervise: {message}\n");
    let _ = timeout(2 * LINGER, sdev::io::stderr().write_all(line.as_bytes())).await;
}

/// The status as a shell reports it.
fn exit_code(status: ExitStatus) -> u8 {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.map_or(1, |code| code as u8)
}

struct Options {
    restarts: u32,
    backoff: Duration,
    max_backoff: Duration,
    grace: Duration,
    program: OsString,
    arguments: Vec<OsString>,
}

impl Options {
    /// Gives `None` if help is asked for.
    fn parse(mut words: impl Iterator<Item = OsString>) -> Result<Option<Self>, String> {
        let mut restarts = 3;
        let mut backoff = Duration::from_millis(100);
        let mut max_backoff = Duration::from_secs(30);
        let mut grace = Duration::from_secs(5);
        let program = loop {
            let Some(word) = words.next() else { break None };
            let text = word.to_string_lossy();
            let (name, attached) = match text.split_once('=') {
                Some((name, value)) => (name, Some(value.to_owned())),
                None => (&*text, None),
            };
            let value = || {
                let next = || Some(words.next()?.to_string_lossy().into_owned());
                attached.or_else(next).ok_or(format!("{name} needs a value"))
            };
            match name {
                "--restarts" => restarts = parse_count(name, &value()?)?,
                "--backoff" => backoff = parse_time(name, &value()?)?,
                "--max-backoff" => max_backoff = parse_time(name, &value()?)?,
                "--grace" => grace = parse_time(name, &value()?)?,
                "-h" | "--help" => return Ok(None),
                "--" => break words.next(),
                _ if name.starts_with('-') => return Err(format!("unknown option '{name}'")),
                _ => break Some(word),
            }
        };
        let program = program.ok_or("no command is given")?;
        let arguments = words.collect();
        Ok(Some(Self { restarts, backoff, max_backoff, grace, program, arguments }))
    }
}

fn parse_count(option: &str, text: &str) -> Result<u32, String> {
    let mistake = |_| format!("{option} takes a number from 0 to {}, not '{text}'", u32::MAX);
    text.parse().map_err(mistake)
}

fn parse_time(option: &str, text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let units = [("ms", 0.001), ("s", 1.0), ("min", 60.0), ("", 1.0)];
    let in_unit = |(unit, seconds): (&str, f64)| {
        let number: f64 = text.strip_suffix(unit)?.parse().ok()?;
        Duration::try_from_secs_f64(number * seconds).ok()
    };
    let time = units.into_iter().find_map(in_unit).filter(|&time| time <= YEAR);
    time.ok_or_else(|| {
        format!("{option} takes a time such as 500ms or 2s, up to a year, not '{text}'")
    })
}
