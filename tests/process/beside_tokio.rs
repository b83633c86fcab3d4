//! sdev's children beside tokio's, and tokio's traits on their pipes.

use std::mem::MaybeUninit;
use std::process::Stdio;
use std::time::Duration;

use futures::future::try_join_all;
use sdev::runtime::{Builder, Outcome};
use sdev::time::sleep;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadBuf};

use crate::sandboxes::refuse_pidfds;
use crate::support::{self, single_threaded};
use crate::{shell, sleeper};

const CHILDREN: i32 = 10;

fn script(code: i32) -> String {
    format!("sleep 0.02; exit {code}")
}

async fn sdevs_children() {
    drop(sleeper().spawn().unwrap());
    let statuses = try_join_all((0..CHILDREN).map(|code| shell(&script(code)).status())).await;
    assert!(statuses.unwrap().iter().map(|status| status.code().unwrap()).eq(0..CHILDREN));
}

async fn tokios_children() {
    let start = |code| tokio::process::Command::new("sh").args(["-c", &script(code)]).status();
    let statuses = try_join_all((0..CHILDREN).map(start)).await;
    assert!(statuses.unwrap().iter().map(|status| status.code().unwrap()).eq(0..CHILDREN));
}

async fn in_turns_and_together<T: Future<Output = ()>>(
    sdev_is_first: bool,
    tokios: impl Fn() -> T,
) {
    if !sdev_is_first {
        tokios().await;
    }
    futures::join!(sdevs_children(), tokios());
    tokios().await;
    sdevs_children().await;
    while support::children() > 0 {
        sleep(Duration::from_millis(5)).await;
    }
}

/// Without pidfds, both runtimes wait for `SIGCHLD`.
fn in_each_order(body: impl Fn(bool)) {
    for (has_pidfds, sdev_is_first) in [(true, true), (false, true), (false, false)] {
        single_threaded(|| {
            if !has_pidfds {
                refuse_pidfds();
            }
            body(sdev_is_first);
        });
    }
}

#[test]
fn each_runtime_reaps_only_its_own_children() {
    in_each_order(|sdev_is_first| {
        let mut tokio = tokio::runtime::Builder::new_multi_thread();
        let tokio = tokio.worker_threads(1).enable_all().build().unwrap();
        let tokios = || async { tokio.spawn(tokios_children()).await.unwrap() };
        sdev::block_on(in_turns_and_together(sdev_is_first, tokios));
    });
}

#[test]
fn the_same_when_tokio_is_hosted() {
    in_each_order(|sdev_is_first| {
        let main = async {
            in_turns_and_together(sdev_is_first, tokios_children).await;
            tokio::spawn(sdevs_children()).await.unwrap();
            support::threads()
        };
        assert_eq!(Builder::new().tokio(true).run(main).unwrap(), Outcome::Returned(1));
    });
}

#[sdev::test]
async fn the_pipes_have_tokios_traits_and_a_read_zeroes_nothing() {
    let sent: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(300_000).collect();
    let mut command = shell("cat; printf done >&2");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let (mut stdin, mut stdout) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let write = async {
        stdin.write_all(&sent).await?;
        stdin.shutdown().await
    };
    let mut received = Vec::new();
    futures::try_join!(write, stdout.read_to_end(&mut received)).unwrap();
    assert!(received == sent);

    let mut room = [MaybeUninit::uninit(); 64];
    let (mut buffer, mut stderr) = (ReadBuf::uninit(&mut room), child.stderr.take().unwrap());
    let read = |cx: &mut std::task::Context<'_>| {
        tokio::io::AsyncRead::poll_read(std::pin::Pin::new(&mut stderr), cx, &mut buffer)
    };
    std::future::poll_fn(read).await.unwrap();
    assert_eq!((buffer.filled(), buffer.initialized().len()), (&b"done"[..], 4));
    assert!(child.wait().await.unwrap().success());
}
