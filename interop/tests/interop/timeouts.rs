//! hyper's timeouts, on real and on paused time.

use std::time::Duration;

use futures::AsyncWriteExt;
use hyper::rt::Timer as _;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use sdev::hyper::{Executor, Timer};
use sdev::net::UnixStream;
use sdev::time;

use crate::{connected, echo};

const HOUR: Duration = Duration::from_secs(3600);

/// How long the server puts up with a client that never finishes its headers.
async fn patience(timeout: Duration) -> Duration {
    let (mut client, server) = connected().await;
    client.write_all(b"GET / HTTP/1.1\r\nHo").await.unwrap();
    let start = time::now();
    let mut builder = http1::Builder::new();
    builder.timer(Timer::new()).header_read_timeout(timeout);
    assert!(builder.serve_connection(server, service_fn(echo)).await.unwrap_err().is_timeout());
    time::now() - start
}

#[sdev::test]
async fn slow_headers_time_out() {
    let timeout = Duration::from_millis(50);
    assert!(patience(timeout).await >= timeout);
}

#[sdev::test(start_paused = true)]
async fn the_header_timeout_follows_paused_time() {
    // A deadline counted from the real clock would now have passed.
    time::sleep(24 * HOUR).await;
    assert_eq!(patience(HOUR).await.as_secs(), HOUR.as_secs());
}

#[sdev::test(start_paused = true)]
async fn http2_gives_up_on_a_client_that_answers_no_ping() {
    let (mut client, server) = UnixStream::pair().unwrap();
    let (preface, no_settings) = (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", [0, 0, 0, 4, 0, 0, 0, 0, 0]);
    client.write_all(&[&preface[..], &no_settings].concat()).await.unwrap();
    let start = time::now();
    let mut builder = http2::Builder::new(Executor::new());
    builder.timer(Timer::new()).keep_alive_interval(HOUR).keep_alive_timeout(2 * HOUR);
    let _ = builder.serve_connection(server, service_fn(echo)).await;
    assert_eq!((time::now() - start).as_secs(), 3 * HOUR.as_secs());
}

#[sdev::test(start_paused = true)]
async fn a_sleep_is_reset_in_place_before_and_after_it_has_fired() {
    let (timer, start) = (Timer::new(), time::now());
    let mut sleep = timer.sleep(9 * HOUR);
    assert!(futures::poll!(&mut sleep).is_pending());
    let place = std::ptr::from_ref(&*sleep);
    for hours in [1, 2] {
        timer.reset(&mut sleep, timer.now() + HOUR);
        assert!(std::ptr::addr_eq(place, &*sleep));
        sleep.as_mut().await;
        assert_eq!((time::now() - start).as_secs(), hours * HOUR.as_secs());
    }
}
