//! The pipes to a child's standard streams.

use std::cell::RefCell;
use std::io::ErrorKind;
use std::process::Stdio;
use std::rc::Rc;

use futures::{AsyncReadExt, AsyncWriteExt};
use sdev::process::Command;
use sdev::{Priority, task};

use crate::{block_until_ended, shell};

fn piped(mut command: Command) -> sdev::process::Child {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()
}

#[sdev::test]
async fn megabytes_pass_through_a_child_and_closing_ends_its_input() {
    let sent: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(2 << 20).collect();
    let mut child = piped(Command::new("cat"));
    let mut stdin = child.stdin.take().unwrap();
    let write = async {
        stdin.write_all(&sent).await?;
        stdin.close().await
    };
    let ((), output) = futures::try_join!(write, child.wait_with_output()).unwrap();
    assert!(output.stdout == sent);
    assert_eq!(stdin.write(b"x").await.unwrap_err().kind(), ErrorKind::BrokenPipe);
}

#[sdev::test]
async fn output_reads_both_pipes_at_once() {
    let script = "head -c 300000 /dev/zero >&2; head -c 200000 /dev/zero; echo >&2; exit 4";
    let output = shell(script).output().await.unwrap();
    assert_eq!((output.stdout.len(), output.stderr.len()), (200_000, 300_001));
    assert_eq!(output.status.code(), Some(4));
}

#[sdev::test]
async fn waiting_does_not_hang_on_pipes_that_nobody_uses() {
    assert!(piped(Command::new("cat")).wait().await.unwrap().success());
    let endless = Command::new("yes").stdout(Stdio::piped()).stderr(Stdio::null()).status();
    assert!(!endless.await.unwrap().success());
}

#[test]
fn writing_to_a_child_that_has_ended_is_an_error() {
    // A child that another test is starting would hold the other end open for a moment.
    crate::support::isolated(|| {
        let mut child = piped(Command::new("true"));
        let mut stdin = child.stdin.take().unwrap();
        sdev::block_on(child.wait()).unwrap();
        let error = sdev::block_on(stdin.write(b"x")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::BrokenPipe);
    });
}

#[sdev::test]
async fn one_childs_output_becomes_anothers_input() {
    let mut first = piped(shell("sleep 0.05; echo piped"));
    let pipe = Stdio::try_from(first.stdout.take().unwrap()).unwrap();
    let output = Command::new("cat").stdin(pipe).output().await.unwrap();
    assert_eq!((&*output.stdout, &*output.stderr), (&b"piped\n"[..], &b""[..]));
    assert!(first.wait().await.unwrap().success());
}

#[sdev::test]
async fn the_more_urgent_of_last_output_and_exit_comes_first() {
    let cases = [(Priority::IMPORTANT, ["output", "exit"]), (Priority::IDLE, ["exit", "output"])];
    for (reader_priority, expected) in cases {
        let mut child = piped(shell("read go; echo last words"));
        let (stdin, mut stdout) = (child.stdin.take(), child.stdout.take().unwrap());
        let order = Rc::new(RefCell::new(Vec::new()));
        let reader = task::Builder::new().priority(reader_priority).spawn({
            let order = order.clone();
            async move {
                stdout.read_exact(&mut [0; 11]).await.unwrap();
                order.borrow_mut().push("output");
            }
        });
        let pid = child.id();
        let waiter = sdev::spawn({
            let order = order.clone();
            async move {
                child.wait().await.unwrap();
                order.borrow_mut().push("exit");
            }
        });
        // Once both wait, let both events happen before the loop polls again.
        let release = task::Builder::new().priority(Priority::new(200)).spawn(async move {
            drop(stdin);
            block_until_ended(pid);
        });
        futures::try_join!(reader, waiter, release).unwrap();
        assert_eq!(*order.borrow(), expected);
    }
}

#[sdev::test]
async fn pipes_become_blocking_descriptors() {
    use std::io::{Read, Write};
    use std::os::fd::{AsRawFd, OwnedFd};

    let mut child = piped(shell("sleep 0.05; cat"));
    let (stdin, stdout) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let number = stdout.as_raw_fd();
    std::fs::File::from(OwnedFd::try_from(stdin).unwrap()).write_all(b"slow").unwrap();
    let (mut stdout, mut text) =
        (std::fs::File::from(OwnedFd::try_from(stdout).unwrap()), String::new());
    stdout.read_to_string(&mut text).unwrap();
    assert_eq!((text.as_str(), stdout.as_raw_fd()), ("slow", number));
    assert!(child.wait().await.unwrap().success());
}
