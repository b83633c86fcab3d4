//! `sdev::process`, with real children.

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "tokio")]
mod beside_tokio;
mod command;
mod dropping;
mod faults;
mod groups;
mod parent_death;
mod pipes;
mod sandboxes;
mod waiting;
mod without_pidfds;

use sdev::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};

fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script]);
    command
}

/// A command that outlasts any test.
fn sleeper() -> Command {
    let mut command = Command::new("sleep");
    command.arg("100").kill_on_drop(true);
    command
}

/// Blocks until the child has ended, and leaves it unreaped.
fn block_until_ended(pid: u32) {
    use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};
    let pid = Pid::from_raw(pid.cast_signed()).unwrap();
    waitid(WaitId::Pid(pid), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT).unwrap();
}

#[test]
fn children_and_their_futures_can_cross_threads() {
    fn check<T: Send + Sync + Unpin>() {}
    fn send<T: Send>(future: T) -> T {
        future
    }
    check::<(Command, Child, ChildStdin, ChildStdout, ChildStderr)>();
    let mut output = Box::pin(send(shell("sleep 0.05; echo moved").output()));
    let early = sdev::block_on(async { futures::poll!(&mut output) });
    let output = match early {
        std::task::Poll::Ready(output) => output,
        std::task::Poll::Pending => std::thread::spawn(|| sdev::block_on(output)).join().unwrap(),
    };
    assert_eq!(output.unwrap().stdout, b"moved\n");
}
