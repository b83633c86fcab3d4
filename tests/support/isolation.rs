//! Runs the body of a test in a process of its own.

use std::cell::Cell;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{Command, ExitCode, ExitStatus, Output, Stdio, Termination};
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, OFlags, fcntl_setfl, memfd_create};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, WaitOptions};

use super::{SKIPPED, announce, test_name};

const TIMEOUT: Duration = Duration::from_secs(60);
/// Tells the second process which of the test's calls to [`isolated`] it is to run.
const CHOSEN_CALL: &str = "SDEV_TEST_ISOLATED_CALL";
/// Printed after a body, so that a process that exits early with 0 does not pass.
const FINISHED: &str = "[the body of the test ran to its end]";

/// Runs `body` in a new process that runs this test alone, and fails if it takes over a minute.
///
/// That process also has the harness's idle main thread, and default signal dispositions. Whatever
/// it leaves running in its process group is killed. A test may call this several times; code
/// outside `body` runs in each process.
#[track_caller]
pub fn isolated(body: impl FnOnce()) {
    isolated_within(TIMEOUT, body);
}

/// As [`isolated`], with another time limit.
#[track_caller]
pub fn isolated_within(timeout: Duration, body: impl FnOnce()) {
    thread_local!(static CALLS: Cell<u32> = const { Cell::new(0) });
    let call = CALLS.replace(CALLS.get() + 1).to_string();
    match std::env::var(CHOSEN_CALL) {
        Ok(chosen) if chosen == call => {
            stop_ignoring_signals();
            body();
            println!("{FINISHED}");
            std::process::exit(0);
        }
        Ok(_) => {}
        Err(_) => expect_finished(&run_again(&call, timeout)),
    }
}

/// As [`isolated`], in a process whose only thread is the one that runs `body`.
#[track_caller]
pub fn single_threaded(body: impl FnOnce()) {
    single_threaded_within(TIMEOUT, body);
}

/// As [`single_threaded`], with another time limit.
#[track_caller]
pub fn single_threaded_within(timeout: Duration, body: impl FnOnce()) {
    isolated_within(timeout, || {
        let process = fork(|| {
            body();
            println!("{FINISHED}");
        });
        expect_finished(&process.wait());
    });
}

/// Runs `body` as if it were `main` of a single-threaded copy of this process, whose output is
/// captured. A panic ends it with 101. Call this inside [`isolated`].
#[track_caller]
pub fn fork<T: Termination>(body: impl FnOnce() -> T) -> Forked {
    assert!(
        std::env::var_os(CHOSEN_CALL).is_some(),
        "call `fork` inside `isolated`: other tests' threads may hold locks"
    );
    let (stdout, stderr) = (capture_file(), capture_file());
    // SAFETY: the only other thread is the harness's, which holds no lock while it waits.
    let pid = unsafe { libc::fork() };
    assert!(pid >= 0, "fork: {}", std::io::Error::last_os_error());
    if let Some(pid) = Pid::from_raw(pid) {
        return Forked { pid, stdout, stderr };
    }
    super::leaks::follow_fork();
    rustix::stdio::dup2_stdout(stdout).unwrap();
    rustix::stdio::dup2_stderr(stderr).unwrap();
    let code = catch_unwind(AssertUnwindSafe(|| body().report())).unwrap_or(ExitCode::from(101));
    let number = (0..=u8::MAX).find(|&number| ExitCode::from(number) == code);
    std::process::exit(number.unwrap().into());
}

/// [`fork`] for a child that uses sdev after its parent has. It never frees the parent's state.
#[track_caller]
pub fn fork_in_use<T: Termination>(body: impl FnOnce() -> T) -> Forked {
    fork(|| {
        super::skip_leak_check();
        body()
    })
}

/// What `body` writes to standard error in a [`fork`], which must succeed.
#[track_caller]
pub fn stderr_of(body: impl FnOnce()) -> String {
    let output = fork(body).wait();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "the process ended with {}:\n{stderr}", output.status);
    stderr
}

/// A process whose output is captured.
#[must_use = "call `wait` to learn how the process ended"]
pub struct Forked {
    pid: Pid,
    stdout: File,
    stderr: File,
}

impl Forked {
    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// Blocks until the process has printed `text` to its standard output.
    #[track_caller]
    pub fn wait_for_output(&self, text: &str) {
        loop {
            let ended = self.has_ended();
            if String::from_utf8_lossy(&contents(&self.stdout)).contains(text) {
                return;
            }
            let stderr = contents(&self.stderr);
            let stderr = String::from_utf8_lossy(&stderr);
            assert!(!ended, "ended without printing {text:?}:\n{stderr}");
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// Blocks until the process ends, and tells how it did and what it printed.
    pub fn wait(self) -> Output {
        let wait = || rustix::process::waitpid(Some(self.pid), WaitOptions::empty());
        let (_, status) = rustix::io::retry_on_intr(wait).unwrap().unwrap();
        Output {
            status: ExitStatus::from_raw(status.as_raw()),
            stdout: contents(&self.stdout),
            stderr: contents(&self.stderr),
        }
    }

    fn has_ended(&self) -> bool {
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let status = rustix::process::waitid(WaitId::Pid(self.pid), peek);
        status.unwrap().is_some()
    }
}

fn run_again(call: &str, timeout: Duration) -> Output {
    let (stdout, stderr) = (capture_file(), capture_file());
    let pid = Command::new(std::env::current_exe().unwrap())
        .args([&test_name(), "--exact", "--nocapture", "--test-threads=1"])
        .env(CHOSEN_CALL, call)
        .stdin(Stdio::null())
        .stdout(stdout.try_clone().unwrap())
        .stderr(stderr.try_clone().unwrap())
        .process_group(0)
        .spawn()
        .map(|child| Pid::from_child(&child))
        .unwrap();
    let process = Forked { pid, stdout, stderr };
    let start = Instant::now();
    while !process.has_ended() {
        if start.elapsed() > timeout {
            eprintln!("timed out after {timeout:?}");
            break;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    // The leader is not reaped yet, so the number still names its group.
    rustix::process::kill_process_group(pid, Signal::KILL).unwrap();
    process.wait()
}

#[track_caller]
fn expect_finished(output: &Output) {
    let stdout = String::from_utf8_lossy(&output.stdout);
    print!("{}", stdout.replace(FINISHED, ""));
    for line in String::from_utf8_lossy(&output.stderr).lines() {
        if line.starts_with(SKIPPED) {
            announce(line);
        } else {
            eprintln!("{line}");
        }
    }
    let status = output.status;
    assert!(status.success(), "the test's process ended with {status}");
    assert!(stdout.contains(FINISHED), "the test's process exited early");
}

/// Undoes what `nohup` or a shell's `&` did to the test run.
fn stop_ignoring_signals() {
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTSTP] {
        // SAFETY: the default disposition runs no code of ours.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
}

/// Unlike a pipe, a file neither fills up nor waits for a grandchild to close it.
fn capture_file() -> File {
    let file = memfd_create("captured output", MemfdFlags::CLOEXEC).unwrap();
    fcntl_setfl(&file, OFlags::APPEND).unwrap();
    file.into()
}

fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}
