//! Events that come from the kernel: sockets, signals and children.

use std::cell::RefCell;
use std::io::Write;

use rustix::process::{Signal, getpid, kill_process};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::sync::{Countdown, Notify, share};
use super::{Buffer, Runtime};
use crate::sockets::{self, BUFFER, MESSAGE};
use crate::{Job, Meter, report};

pub async fn tcp<R: Runtime>(job: Job) {
    let connections: Vec<_> = sockets::connections(job.size)
        .into_iter()
        .map(|(client, server)| (R::adopt(client), R::adopt(server)))
        .collect();
    let meter = share(RefCell::new(sockets::meter(job)));
    for (mut client, mut server) in connections {
        R::detach(async move {
            let mut buffer = Buffer::from([0; BUFFER]);
            loop {
                buffer = receive::<R>(&mut server, buffer).await;
                buffer = R::write_all(&mut server, buffer, MESSAGE).await;
            }
        });
        R::detach(async move {
            let mut buffer = Buffer::from([0; BUFFER]);
            loop {
                buffer = R::write_all(&mut client, buffer, MESSAGE).await;
                buffer = receive::<R>(&mut client, buffer).await;
                if !meter.borrow_mut().count(1) {
                    meter.borrow().finish()
                }
            }
        });
    }
    std::future::pending().await
}

/// Only the server is on the runtime. Its clients are a plain thread on another core.
pub async fn served<R: Runtime>(job: Job) {
    let allowed = sched_getaffinity(None).expect("get the cores");
    let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
    let (Some(own_core), Some(other_core)) = (cores.next(), cores.next()) else {
        report::cannot_run("it needs two cores")
    };
    let (mut clients, servers): (Vec<_>, Vec<_>) =
        sockets::connections(job.size).into_iter().unzip();
    std::thread::spawn(move || {
        stay_on(other_core);
        let mut buffer = [0; BUFFER];
        clients.iter_mut().for_each(|client| client.write_all(&buffer[..MESSAGE]).expect("write"));
        loop {
            clients.iter().for_each(|client| sockets::answer(client, &mut buffer));
        }
    });
    stay_on(own_core);
    let meter = share(RefCell::new(Meter::start_for_thread(job.limit, job.size)));
    for mut server in servers.into_iter().map(R::adopt) {
        R::detach(async move {
            let mut buffer = Buffer::from([0; BUFFER]);
            while meter.borrow_mut().count(1) {
                buffer = receive::<R>(&mut server, buffer).await;
                buffer = R::write_all(&mut server, buffer, MESSAGE).await;
            }
            meter.borrow().finish()
        });
    }
    std::future::pending().await
}

fn stay_on(core: usize) {
    let mut only = CpuSet::new();
    only.set(core);
    sched_setaffinity(None, &only).expect("choose a core");
}

pub(super) async fn receive<R: Runtime>(stream: &mut R::Stream, buffer: Buffer) -> Buffer {
    let (length, buffer) = R::read(stream, buffer).await;
    assert_eq!(length, MESSAGE);
    buffer
}

pub async fn signal<R: Runtime>(job: Job) {
    let waiting = share(Notify::default());
    let mut next_signal = R::listen_for_usr1();
    R::detach(async move {
        loop {
            waiting.notify();
            next_signal().await;
        }
    });
    waiting.wait().await;
    let pid = getpid();
    let mut meter = Meter::start(job.limit, 100);
    loop {
        kill_process(pid, Signal::USR1).expect("signal this process");
        waiting.wait().await;
        if !meter.count(1) {
            return meter.report();
        }
    }
}

pub async fn child<R: Runtime>(job: Job) {
    let waiting = share(Countdown::default());
    let mut meter = Meter::start(job.limit, job.size);
    loop {
        // Every child lives until the pipe is closed, so each exit comes to a waiting task.
        let (reader, writer) = std::io::pipe().expect("create a pipe");
        let start = |_| {
            let stdin = reader.try_clone().expect("duplicate the pipe");
            let exit = R::start_child("/bin/cat", stdin.into());
            R::spawn(async move {
                waiting.arrive();
                exit.await
            })
        };
        let children: Vec<_> = (0..job.size).map(start).collect();
        waiting.wait_for(job.size).await;
        drop(writer);
        for child in children {
            assert!(child.await.success());
        }
        if !meter.count(job.size) {
            return meter.report();
        }
    }
}
