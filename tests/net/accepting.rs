//! Listeners, also when descriptors run out.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures::future::{Either, select};
use futures::poll;
use sdev::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use sdev::task::JoinSet;
use sdev::time::{sleep, timeout};

use crate::support::{isolated, spare_descriptors};
use crate::{LOOPBACK, MOMENT};

/// Retries `accept`, for which a connection waits, until another task frees descriptors.
async fn expect_paced_retries(accept: impl AsyncFn() -> io::Result<()>) {
    let (limit, start, failures) = (spare_descriptors(0), Instant::now(), Rc::new(Cell::new(0)));
    let seen = Rc::clone(&failures);
    sdev::spawn(async move {
        while seen.get() < 4 {
            sleep(MOMENT).await;
        }
        drop(limit);
    });
    while let Err(error) = accept().await {
        assert_eq!(error.raw_os_error(), Some(libc::EMFILE));
        failures.set(failures.get() + 1);
    }
    assert!(failures.get() >= 4);
    assert!(start.elapsed() >= failures.get() * Duration::from_millis(50));
}

#[test]
fn out_of_descriptors_retries_are_paced_and_accepting_resumes() {
    isolated(|| {
        sdev::block_on(async {
            let listener = TcpListener::bind(LOOPBACK).await.unwrap();
            let _client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            expect_paced_retries(async || listener.accept().await.map(drop)).await;

            let directory = tempfile::tempdir().unwrap();
            let listener = UnixListener::bind(directory.path().join("s")).unwrap();
            let _client = UnixStream::connect(directory.path().join("s")).await.unwrap();
            expect_paced_retries(async || listener.accept().await.map(drop)).await;
        });
    });
}

#[test]
fn the_pause_after_a_failure_ends_although_the_future_is_dropped_often() {
    isolated(|| {
        sdev::block_on(async {
            let listener = TcpListener::bind(LOOPBACK).await.unwrap();
            let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            let limit = spare_descriptors(0);
            listener.accept().await.unwrap_err();
            drop(limit);
            let accepted = loop {
                if let Ok(accepted) = timeout(Duration::from_millis(1), listener.accept()).await {
                    break accepted.unwrap();
                }
            };
            assert_eq!(accepted.1, client.local_addr().unwrap());
        });
    });
}

#[test]
fn out_of_descriptors_is_no_error_while_nobody_connects() {
    isolated(|| {
        sdev::block_on(async {
            let listener = TcpListener::bind(LOOPBACK).await.unwrap();
            let _limit = spare_descriptors(0);
            assert!(timeout(MOMENT, listener.accept()).await.is_err());
        });
    });
}

#[sdev::test]
async fn every_task_that_accepts_gets_a_connection() {
    let listener = Rc::new(TcpListener::bind(LOOPBACK).await.unwrap());
    let accept = |listener: Rc<TcpListener>| async move { listener.accept().await.unwrap().1 };
    let mut tasks: JoinSet<_> = (0..50).map(|_| accept(Rc::clone(&listener))).collect();
    assert!(poll!(Box::pin(listener.accept())).is_pending());
    for _ in 0..50 {
        let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        assert_eq!(tasks.join_next().await.unwrap().unwrap(), client.local_addr().unwrap());
    }
}

#[sdev::test]
async fn the_backlog_is_as_long_as_the_system_allows() {
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let allowed = std::fs::read_to_string("/proc/sys/net/core/somaxconn").unwrap();
    let mut clients = Vec::new();
    for _ in 0..allowed.trim().parse::<usize>().unwrap().min(300) {
        let connect = TcpStream::connect(listener.local_addr().unwrap());
        clients.push(timeout(Duration::from_secs(20), connect).await.unwrap().unwrap());
    }
}

#[sdev::test]
async fn only_listeners_that_ask_for_it_share_a_port() {
    let one = TcpListener::bind_reuse_port(LOOPBACK).await.unwrap();
    let address = one.local_addr().unwrap();
    let other = TcpListener::bind_reuse_port(address).await.unwrap();
    assert_eq!(TcpListener::bind(address).await.unwrap_err().kind(), ErrorKind::AddrInUse);
    let mut served = [0; 2];
    for _ in 0..64 {
        let _client = TcpStream::connect(address).await.unwrap();
        let first = select(Box::pin(one.accept()), Box::pin(other.accept())).await;
        served[usize::from(matches!(first, Either::Right(_)))] += 1;
    }
    assert!(!served.contains(&0), "{served:?}");
}

#[sdev::test]
async fn a_port_can_be_bound_again_while_an_old_connection_lingers() {
    let listener = TcpListener::bind(LOOPBACK).await.unwrap();
    let address = listener.local_addr().unwrap();
    let _connection =
        (TcpStream::connect(address).await.unwrap(), listener.accept().await.unwrap());
    // Closing is not enough while another test's child is between fork and exec.
    rustix::net::shutdown(&listener, rustix::net::Shutdown::Read).unwrap();
    drop(listener);
    TcpListener::bind(address).await.unwrap();
}

#[sdev::test]
async fn an_error_that_lasts_is_reported_although_one_connection_could_have_it() {
    let datagrams = std::os::fd::OwnedFd::from(std::net::UdpSocket::bind(LOOPBACK).unwrap());
    let listener = TcpListener::from_std(datagrams.into()).unwrap();
    assert_eq!(listener.accept().await.unwrap_err().raw_os_error(), Some(libc::EOPNOTSUPP));
}
