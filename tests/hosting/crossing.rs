//! No wake is lost between the two runtimes, whichever of them the thread sleeps in.

use std::io::Write;
use std::pin::Pin;
use std::thread;
use std::time::{Duration, Instant};

use futures::channel::{mpsc, oneshot};
use futures::{FutureExt, SinkExt, StreamExt};
use sdev::Priority;
use sdev::event::{Clock, Loop};
use sdev::runtime::{self, Outcome};
use sdev::task::Builder;

use crate::{HOUR, MOMENT, bounded, either_way, hosted, on_one_thread, run};

/// Has one of tokio's tasks call `action` when our loop has gone to sleep with nothing to wait for.
fn while_the_loop_sleeps(action: impl FnOnce() + Send + 'static) {
    tokio::spawn(async {
        tokio::time::sleep(MOMENT).await;
        action();
    });
}

#[test]
fn a_tokio_task_brings_the_deadline_of_our_sleep_forward() {
    on_one_thread(async || {
        let nap = std::sync::Arc::new(std::sync::Mutex::new(sdev::time::sleep(HOUR)));
        let shared = nap.clone();
        while_the_loop_sleeps(move || shared.lock().unwrap().reset(sdev::time::now() + MOMENT));
        std::future::poll_fn(|cx| nap.lock().unwrap().poll_unpin(cx)).await;
    });
}

#[test]
fn a_tokio_task_adds_a_source_of_each_kind_that_needs_no_event() {
    type Add = fn(&Loop, Box<dyn Fn() -> std::io::Result<()>>);
    let adders: [Add; 3] = [
        |it, fire| it.add_defer(move |_| fire()).unwrap().detach(),
        |it, fire| {
            let timer = it.add_time_relative(Clock::Boottime, MOMENT, MOMENT, move |_, _| fire());
            timer.unwrap().detach();
        },
        |it, fire| {
            let (hung_up, _) = std::io::pipe().unwrap();
            it.add_io(hung_up, sdev::event::Events::IN, move |_, _| fire()).unwrap().detach();
        },
    ];
    on_one_thread(async || {
        for add in adders {
            let (sender, mut receiver) = mpsc::unbounded();
            let fire = move || Ok(_ = sender.unbounded_send(()));
            while_the_loop_sleeps(move || add(&Loop::thread_default().unwrap(), Box::new(fire)));
            receiver.next().await.unwrap();
        }
    });
}

#[test]
fn a_tokio_task_asks_for_the_exit() {
    either_way(|builder| {
        let outcome = builder.run(async {
            while_the_loop_sleeps(|| runtime::exit(3));
            std::future::pending::<()>().await;
        });
        assert_eq!(outcome.unwrap(), Outcome::Exited(3));
    });
}

#[test]
fn another_thread_wakes_a_task_of_either_runtime() {
    fn woken_later() -> oneshot::Receiver<()> {
        let (sender, receiver) = oneshot::channel();
        thread::spawn(|| {
            thread::sleep(MOMENT);
            sender.send(())
        });
        receiver
    }
    either_way(|builder| {
        run(builder, async {
            woken_later().await.unwrap();
            tokio::spawn(woken_later()).await.unwrap().unwrap();
        });
    });
}

#[test]
fn tasks_of_the_two_runtimes_wake_each_other_in_turn() {
    either_way(|builder| {
        let ((mut ping, pings), (pong, mut pongs)) = (mpsc::channel(0), mpsc::channel(0));
        run(builder, async {
            tokio::spawn(pings.map(Ok).forward(pong));
            for round in 0..2000 {
                ping.send(round).await.unwrap();
                assert_eq!(pongs.next().await, Some(round));
            }
        });
    });
}

type Step = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Runs `step` in a task of either runtime.
fn anywhere(rng: &mut fastrand::Rng, step: Step) -> Step {
    let handle = sdev::task::Handle::current().unwrap();
    match rng.bool() {
        true => tokio::spawn(step).map(Result::unwrap).boxed(),
        false => {
            let builder = Builder::new().priority(Priority::new(rng.i64(-1..=1)));
            builder.spawn_on(step, &handle).map(Result::unwrap).boxed()
        }
    }
}

/// A random tree of waits, each of which ends only through the one inside it.
fn random_wait(seed: u64, depth: u32) -> Step {
    let mut rng = fastrand::Rng::with_seed(seed);
    Box::pin(async move {
        let short = Duration::from_micros(rng.u64(..300));
        let choice = rng.u8(..if depth == 0 { 6 } else { 12 });
        let mut inner = |then: Box<dyn FnOnce() + Send>| {
            let step = random_wait(rng.u64(..), depth - 1).map(|()| then()).boxed();
            anywhere(&mut rng, step)
        };
        match choice {
            0 => sdev::time::sleep(short).await,
            1 => tokio::time::sleep(short).await,
            2 => sdev::task::yield_now().await,
            3 => tokio::task::yield_now().await,
            4 => sdev::task::spawn_blocking(|| ()).await.unwrap(),
            5 => tokio::task::spawn_blocking(|| ()).await.unwrap(),
            6 | 7 => {
                let (ours, peer) = sdev::net::UnixStream::pair().unwrap();
                let _detached = inner(Box::new(|| drop(peer)));
                futures::AsyncReadExt::read(&mut &ours, &mut [0]).await.unwrap();
            }
            8 | 9 => {
                let (mut ours, peer) = tokio::net::UnixStream::pair().unwrap();
                let _detached = inner(Box::new(|| drop(peer)));
                tokio::io::AsyncReadExt::read(&mut ours, &mut [0]).await.unwrap();
            }
            _ => _ = futures::join!(inner(Box::new(|| ())), inner(Box::new(|| ()))),
        }
    })
}

#[test]
fn random_waits_across_both_runtimes_all_end() {
    bounded(|| {
        run(hosted(), async {
            for seed in 0..600 {
                println!("seed {seed}");
                random_wait(seed, 5).await;
            }
        });
    });
}

/// Sends a reply, and then keeps the thread busy past `deadline`.
async fn reply_and_stall(mut peer: std::os::unix::net::UnixStream, deadline: Instant) {
    peer.write_all(b"!").unwrap();
    thread::sleep(deadline + MOMENT - Instant::now());
}

#[test]
fn a_reply_that_came_in_time_beats_the_timeout_of_the_other_runtime() {
    async fn read(is_our_socket: bool, stall: fn(Step)) -> bool {
        let (socket, peer) = std::os::unix::net::UnixStream::pair().unwrap();
        socket.set_nonblocking(true).unwrap();
        let (deadline, mut byte) = (Instant::now() + 2 * MOMENT, [0]);
        stall(reply_and_stall(peer, deadline).boxed());
        if is_our_socket {
            let mut socket = sdev::net::UnixStream::from_std(socket).unwrap();
            let read = futures::AsyncReadExt::read(&mut socket, &mut byte);
            tokio::time::timeout_at(deadline.into(), read).await.is_ok()
        } else {
            let mut socket = tokio::net::UnixStream::from_std(socket).unwrap();
            let read = tokio::io::AsyncReadExt::read(&mut socket, &mut byte);
            sdev::time::timeout_at(deadline, read).await.is_ok()
        }
    }
    type Start = fn(Step);
    let stallers: [(&str, Start); 3] = [
        ("the reader", |it| it.now_or_never().unwrap()),
        ("ours", |it| drop(sdev::spawn(it))),
        ("tokio's", |it| drop(tokio::spawn(it))),
    ];
    on_one_thread(async || {
        let mut late = Vec::new();
        for (staller, stall) in stallers {
            for is_our_socket in [true, false] {
                let urgent = Builder::new().priority(Priority::IMPORTANT);
                let readers = [
                    ("ours", sdev::spawn(read(is_our_socket, stall)).await.unwrap()),
                    ("urgent", urgent.spawn(read(is_our_socket, stall)).await.unwrap()),
                    ("tokio's", tokio::spawn(read(is_our_socket, stall)).await.unwrap()),
                ];
                let failed = readers.into_iter().filter(|(_, is_in_time)| !is_in_time);
                late.extend(failed.map(|(reader, _)| (reader, staller, is_our_socket)));
            }
        }
        assert_eq!(late, []);
    });
}
