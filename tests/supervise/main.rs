//! The `supervise` example, run as its user would.

#[path = "../support/mod.rs"]
mod support;

use std::io::{BufRead, BufReader, Lines, Read};
use std::process::{Child, ChildStdout, Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use support::isolated;

fn supervise(options: &str, script: &str) -> Command {
    let mut command = Command::new(support::example("supervise"));
    command.args(options.split_whitespace()).args(["sh", "-c", script]);
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// Each line without its timestamp, which it must have.
fn unstamped(output: &[u8]) -> Vec<&[u8]> {
    let lines = output.split_inclusive(|&byte| byte == b'\n');
    let lines = lines.map(|line| {
        let (stamp, text) = line.split_at(13);
        let shape = String::from_utf8_lossy(stamp).replace(char::is_numeric, "0");
        assert_eq!(shape, "00:00:00.000 ");
        text.strip_suffix(b"\n").unwrap()
    });
    lines.collect()
}

fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

struct Running {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Running {
    /// Returns once the script has printed "ready".
    fn start(options: &str, script: &str) -> Self {
        let mut child = supervise(options, script).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut running = Self { child, lines };
        running.expect("ready");
        running
    }

    fn expect(&mut self, text: &str) {
        assert_eq!(&self.lines.next().unwrap().unwrap()[13..], text);
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    fn exit_code(&mut self) -> Option<i32> {
        self.child.wait().unwrap().code()
    }
}

#[test]
fn lines_are_stamped_and_otherwise_unchanged() {
    let script = r"printf 'one\n\n\377 {} %%s\r\nsp'; sleep 0.05; printf 'lit\nlast'; echo err >&2";
    let output = supervise("--", script).output().unwrap();
    let expected: [&[u8]; 5] = [b"one", b"", b"\xff {} %s\r", b"split", b"last"];
    assert_eq!(unstamped(&output.stdout), expected);
    assert_eq!(unstamped(&output.stderr), [b"err"]);
    assert!(output.status.success());
}

#[test]
fn a_flood_of_output_reaches_a_slow_reader_whole() {
    let child = supervise("", "seq 12000").spawn().unwrap();
    std::thread::sleep(Duration::from_millis(1200));
    let output = child.wait_with_output().unwrap();
    let numbers = (1..=12000).map(|number| number.to_string().into_bytes());
    assert!(numbers.eq(unstamped(&output.stdout)));
}

#[test]
fn an_endless_line_is_split() {
    let output = supervise("", "head -c 3000000 /dev/zero").output().unwrap();
    let lines = unstamped(&output.stdout);
    assert_eq!((lines.len(), lines.concat().len()), (3, 3_000_000));
}

#[test]
fn a_failing_command_is_restarted_with_back_off_up_to_the_limit() {
    let start = Instant::now();
    let options = "--restarts 3 --backoff=40ms --max-backoff 0.1";
    let output = supervise(options, "echo run; exit 7").output().unwrap();
    assert!(start.elapsed() >= Duration::from_millis(220));
    assert_eq!(unstamped(&output.stdout), [b"run"; 4]);
    assert_eq!(output.status.code(), Some(7));
    for said in ["1 of 3 in 40ms", "2 of 3 in 80ms", "3 of 3 in 100ms", "no restarts left"] {
        assert!(stderr(&output).contains(said), "{output:?}");
    }
}

#[test]
fn success_ends_the_restarts() {
    let directory = tempfile::tempdir().unwrap();
    let mut command = supervise("--backoff 0", "echo run; test -e mark || ! touch mark");
    let output = command.current_dir(&directory).output().unwrap();
    assert_eq!(unstamped(&output.stdout), [b"run"; 2]);
    assert!(output.status.success());
}

#[test]
fn hup_is_passed_on_and_term_or_int_also_end_the_restarts() {
    isolated(|| {
        let script =
            "trap 'echo hup' HUP; trap 'echo term; exit 3' TERM; trap 'echo int; exit 4' INT
            echo ready; while :; do sleep 0.02; done";
        for (signal, heard, code) in [(Signal::TERM, "term", 3), (Signal::INT, "int", 4)] {
            let mut running = Running::start("--grace 1min", script);
            running.signal(Signal::HUP);
            running.expect("hup");
            running.signal(signal);
            running.expect(heard);
            assert_eq!(running.exit_code(), Some(code));
            assert!(running.lines.next().is_none());
        }
    });
}

#[test]
fn a_command_that_ignores_term_is_killed_after_the_grace_period() {
    isolated(|| {
        let mut running =
            Running::start("--grace 200ms", "trap '' TERM; echo ready; exec sleep 100");
        let start = Instant::now();
        running.signal(Signal::TERM);
        assert_eq!(running.exit_code(), Some(128 + 9));
        assert!(start.elapsed() >= Duration::from_millis(200));
    });
}

#[test]
fn a_request_to_stop_that_arrives_twice_is_passed_on_once_and_a_later_one_ends_the_command() {
    isolated(|| {
        let script = "trap 'echo hup' HUP; trap 'echo term' TERM; trap 'echo int' INT
            echo ready; while :; do sleep 0.02; done";
        let mut running = Running::start("--grace 9min", script);
        // While it is stopped, both are sure to arrive before it runs.
        for signal in [Signal::STOP, Signal::INT, Signal::TERM, Signal::CONT] {
            running.signal(signal);
        }
        running.expect("int");
        std::thread::sleep(Duration::from_millis(300));
        running.signal(Signal::HUP);
        running.expect("hup");
        running.signal(Signal::TERM);
        running.expect("term");
        assert_eq!(running.exit_code(), Some(128 + 9));
    });
}

#[test]
fn signals_that_were_ignored_at_the_start_stay_so_for_the_supervisor_and_the_command() {
    isolated(|| {
        support::ignore_signal(libc::SIGHUP);
        support::ignore_signal(libc::SIGINT);
        let script = "kill -HUP $PPID $$; kill -INT $PPID $$; sleep 0.05; echo alive; exit 3";
        let output = supervise("--restarts 1 --backoff 0", script).output().unwrap();
        assert_eq!(unstamped(&output.stdout), [b"alive"; 2]);
        assert_eq!(output.status.code(), Some(3));
    });
}

#[test]
fn term_during_the_back_off_exits_with_the_last_status() {
    isolated(|| {
        let mut running = Running::start("--backoff 9min --max-backoff 9min", "echo ready; exit 5");
        let mut said = BufReader::new(running.child.stderr.take().unwrap()).lines();
        assert!(said.next().unwrap().unwrap().contains("restart 1 of 3"));
        running.signal(Signal::HUP);
        running.signal(Signal::TERM);
        assert_eq!(running.exit_code(), Some(5));
        assert!(running.lines.next().is_none());
    });
}

#[test]
fn a_process_left_holding_the_pipes_does_not_hold_up_the_exit() {
    isolated(|| {
        let output = supervise("", "sleep 100 & printf done").output().unwrap();
        assert_eq!(unstamped(&output.stdout), [b"done"]);
        assert!(output.status.success());
    });
}

#[test]
fn a_reader_that_goes_away_breaks_the_commands_pipe() {
    isolated(|| {
        let Running { mut child, lines } = Running::start("--restarts 0", "exec yes ready");
        drop(lines);
        assert_eq!(child.wait().unwrap().code(), Some(128 + 13));
    });
}

#[test]
fn a_reader_that_has_stalled_does_not_keep_term_from_the_command() {
    isolated(|| {
        let mut running = Running::start("--grace 1s", "exec yes ready");
        std::thread::sleep(Duration::from_millis(200));
        running.signal(Signal::TERM);
        assert_eq!(running.exit_code(), Some(128 + 15));
    });
}

#[test]
fn lines_stay_whole_when_both_streams_lead_to_one_pipe() {
    let (mut reader, writer) = std::io::pipe().unwrap();
    let mut command =
        supervise("", "yes out | head -n 50000 & yes error | head -n 50000 >&2; wait");
    let mut child = command.stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap();
    drop(command);
    let mut output = Vec::new();
    reader.read_to_end(&mut output).unwrap();
    let lines = unstamped(&output);
    let count = |text: &[u8]| lines.iter().filter(|&&line| line == text).count();
    assert_eq!((count(b"out"), count(b"error")), (50_000, 50_000));
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_command_that_cannot_be_started_is_named() {
    for (program, code) in [("no-such-program", 127), ("/dev/null", 126)] {
        let output = supervise(program, "").output().unwrap();
        assert_eq!(output.status.code(), Some(code));
        assert!(stderr(&output).contains(&format!("cannot start '{program}'")), "{output:?}");
    }
}

#[test]
fn mistakes_in_the_options_are_explained() {
    let cases = [
        ("", "no command"),
        ("--grace 1s --", "no command"),
        ("--grace", "--grace needs a value"),
        ("--grace soon true", "not 'soon'"),
        ("--grace -1 true", "not '-1'"),
        ("--grace 1e19 true", "not '1e19'"),
        ("--restarts=-1 true", "not '-1'"),
        ("--verbose true", "unknown option '--verbose'"),
    ];
    let run = |words: &str| {
        Command::new(support::example("supervise")).args(words.split_whitespace()).output().unwrap()
    };
    for (words, explanation) in cases {
        let output = run(words);
        assert_eq!(output.status.code(), Some(2));
        assert!(stderr(&output).contains(explanation), "{output:?}");
    }
    let help = run("--help");
    assert!(help.status.success() && help.stdout.starts_with(b"Usage: supervise"));
}
