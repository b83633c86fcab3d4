//! sdev's children beside tokio's, and tokio's traits on their pipes.

use std::time::Duration;

use futures::future::try_join_all;
use sdev::time::sleep;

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
