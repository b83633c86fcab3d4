//! hyper's servers and clients.

use std::rc::Rc;

use futures::future::join_all;
use futures::{AsyncReadExt, AsyncWriteExt};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper::{Request, Response, upgrade};
use sdev::hyper::{Executor, Timer};
use sdev::net::{TcpStream, UnixStream};
use sdev::{Priority, task};
use tokio::sync::Barrier;

use crate::{body_of, connected, echo, http1_client, http2_client, large_body, post};

#[sdev::test]
async fn http1_carries_bodies_both_ways_on_one_connection() {
    let (client, server) = connected().await;
    let mut builder = http1::Builder::new();
    let server =
        sdev::spawn(builder.timer(Timer::new()).serve_connection(server, service_fn(echo)));
    let mut client = http1_client(client).await;
    for body in ["small".into(), large_body(), "".into()] {
        client.ready().await.unwrap();
        assert!(body_of(client.send_request(post("/", body.clone())).await).await == body);
    }
    drop(client);
    server.await.unwrap().unwrap();
}

#[sdev::test]
async fn http1_runs_over_a_unix_stream() {
    let (client, server) = UnixStream::pair().unwrap();
    sdev::spawn(http1::Builder::new().serve_connection(server, service_fn(echo)));
    let (mut client, body) = (http1_client(client).await, large_body());
    assert!(body_of(client.send_request(post("/", body.clone())).await).await == body);
}

#[sdev::test]
async fn an_upgraded_connection_gives_the_stream_back() {
    let (mut client, server) = connected().await;
    let switch = service_fn(async |request: Request<Incoming>| {
        sdev::spawn(async {
            let upgraded = upgrade::on(request).await.unwrap();
            upgraded.downcast::<TcpStream>().unwrap().io.write_all(b"raw").await.unwrap();
        });
        Response::builder().status(101).header("upgrade", "raw").body(String::new())
    });
    sdev::spawn(http1::Builder::new().serve_connection(server, switch).with_upgrades());
    client.write_all(b"GET / HTTP/1.1\r\nHost: a\r\nUpgrade: raw\r\n\r\n").await.unwrap();
    let mut text = String::new();
    client.read_to_string(&mut text).await.unwrap();
    assert!(text.starts_with("HTTP/1.1 101") && text.ends_with("\r\n\r\nraw"), "{text}");
}

#[sdev::test]
async fn http2_carries_a_large_body_both_ways() {
    let (client, server) = connected().await;
    sdev::spawn(http2::Builder::new(Executor::new()).serve_connection(server, service_fn(echo)));
    let (mut client, body) = (http2_client(client).await, large_body());
    assert!(body_of(client.send_request(post("/", body.clone())).await).await == body);
}

#[sdev::test]
async fn http2_streams_run_side_by_side_at_their_connections_priority_and_need_not_be_send() {
    const STREAMS: usize = 50;
    let (client, server) = connected().await;
    let everyone = Rc::new(Barrier::new(STREAMS));
    let meet = service_fn(move |request| {
        let everyone = Rc::clone(&everyone);
        async move {
            assert_eq!(task::current_priority(), Priority::IMPORTANT);
            everyone.wait().await;
            echo(request).await
        }
    });
    let connection = http2::Builder::new(Executor::new()).serve_connection(server, meet);
    task::Builder::new().priority(Priority::IMPORTANT).spawn(connection);

    let mut client = http2_client(client).await;
    let requests = (0..STREAMS).map(|number| client.send_request(post("/", number.to_string())));
    for (number, response) in join_all(requests).await.into_iter().enumerate() {
        assert_eq!(body_of(response).await, number.to_string());
    }
}
